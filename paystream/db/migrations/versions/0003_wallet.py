"""The ledger, payment transactions and wallet payments."""

from alembic import op

revision = "0003"
down_revision = "0002"

_TABLES = """
CREATE TABLE ledger_accounts (
    id         text COLLATE "C" PRIMARY KEY,
    owner      text COLLATE "C",  -- null for the system's own accounts, which may go below zero
    currency   text NOT NULL,
    balance    bigint NOT NULL DEFAULT 0,
    held       bigint NOT NULL DEFAULT 0 CHECK (held >= 0),      -- open holds against it
    incoming   bigint NOT NULL DEFAULT 0 CHECK (incoming >= 0),  -- open holds in its favour
    version    bigint NOT NULL DEFAULT 0,                        -- its number of entries
    created_at timestamptz NOT NULL DEFAULT now(),
    UNIQUE (id, currency)
) WITH (fillfactor = 70);
CREATE INDEX ledger_accounts_by_owner ON ledger_accounts (owner);

CREATE TABLE ledger_transfers (
    id           text COLLATE "C" PRIMARY KEY,
    seq          bigint GENERATED ALWAYS AS IDENTITY,
    kind         text NOT NULL CHECK (kind IN ('transfer', 'hold', 'post', 'void', 'reversal')),
    debit        text COLLATE "C" NOT NULL,
    credit       text COLLATE "C" NOT NULL CHECK (credit <> debit),
    amount_minor bigint NOT NULL CHECK (amount_minor > 0),
    currency     text NOT NULL,
    refers_to    text COLLATE "C" REFERENCES ledger_transfers,
    is_recorded  boolean NOT NULL,  -- the money has moved elsewhere, so no balance can refuse it
    reason       text NOT NULL,
    created_at   timestamptz NOT NULL DEFAULT now(),
    FOREIGN KEY (debit, currency) REFERENCES ledger_accounts (id, currency),
    FOREIGN KEY (credit, currency) REFERENCES ledger_accounts (id, currency),
    CHECK ((kind IN ('post', 'void', 'reversal')) = (refers_to IS NOT NULL))
);
-- A hold ends once, and a transfer is reversed once.
CREATE UNIQUE INDEX ledger_transfers_once ON ledger_transfers (refers_to)
    WHERE refers_to IS NOT NULL;

CREATE TABLE ledger_entries (
    account_id     text COLLATE "C" NOT NULL,
    version        bigint NOT NULL,
    transfer_id    text COLLATE "C" NOT NULL,
    amount_minor   bigint NOT NULL,
    balance_before bigint NOT NULL,
    balance_after  bigint NOT NULL CHECK (balance_after = balance_before + amount_minor),
    PRIMARY KEY (account_id, version)
);

CREATE TABLE payment_transactions (
    id           text COLLATE "C" PRIMARY KEY,
    gateway      text NOT NULL,
    operation    text NOT NULL,
    instrument   text NOT NULL,
    parent_id    text COLLATE "C" REFERENCES payment_transactions,
    amount_minor bigint NOT NULL CHECK (amount_minor > 0),
    currency     text NOT NULL,
    subject      text,
    status       text NOT NULL CHECK (status IN ('pending', 'unknown', 'success', 'failure')),
    reference    text,
    approval     text,
    reason       text,
    created_at   timestamptz NOT NULL DEFAULT now()
);
CREATE INDEX payment_transactions_by_parent ON payment_transactions (parent_id)
    WHERE parent_id IS NOT NULL;

CREATE TABLE wallet_payments (
    id             text COLLATE "C" PRIMARY KEY,
    kind           text NOT NULL,
    operation      text NOT NULL,
    wallet_id      text COLLATE "C" NOT NULL,
    payer          text NOT NULL,  -- whose instruments may be used
    amount_minor   bigint NOT NULL CHECK (amount_minor > 0),
    currency       text NOT NULL,
    description    text,
    parent_id      text COLLATE "C" REFERENCES wallet_payments,
    state          text NOT NULL CHECK (state IN ('Created', 'ConfirmInProgress', 'Confirmed')),
    transaction_id text COLLATE "C" REFERENCES payment_transactions,  -- of the latest try
    created_at     timestamptz NOT NULL DEFAULT now(),
    FOREIGN KEY (wallet_id, currency) REFERENCES ledger_accounts (id, currency)
);
CREATE INDEX wallet_payments_by_wallet ON wallet_payments (wallet_id, created_at);
CREATE INDEX wallet_payments_by_parent ON wallet_payments (parent_id) WHERE parent_id IS NOT NULL;
"""

# Code only appends transfers. This writes their entries and balances, so none can be one-sided,
# and it updates a shared account once for a whole batch.
_APPLY = """
CREATE FUNCTION ledger_apply() RETURNS trigger LANGUAGE plpgsql
SET search_path FROM CURRENT AS $$
DECLARE overdrawn boolean;
BEGIN
    PERFORM FROM ledger_accounts
    WHERE id = ANY(ARRAY(SELECT debit FROM added UNION SELECT credit FROM added))
    ORDER BY id FOR NO KEY UPDATE;

    IF EXISTS (
        SELECT FROM added a,
            LATERAL (SELECT * FROM ledger_transfers WHERE id = a.refers_to LIMIT 1) r
        WHERE a.refers_to IS NOT NULL AND NOT CASE a.kind
            WHEN 'reversal' THEN r.kind IN ('transfer', 'post')
                AND (a.debit, a.credit, a.amount_minor) = (r.credit, r.debit, r.amount_minor)
            ELSE r.kind = 'hold' AND (a.debit, a.credit) = (r.debit, r.credit)
                AND a.amount_minor <= r.amount_minor END
    ) THEN
        RAISE check_violation USING MESSAGE = 'a transfer does not fit the one it refers to';
    END IF;

    WITH legs AS (
        SELECT a.seq, a.id, leg.account, leg.side,
               a.kind IN ('transfer', 'hold', 'reversal') AND NOT a.is_recorded AS may_be_refused,
               CASE WHEN a.kind IN ('hold', 'void') THEN 0 ELSE leg.side * a.amount_minor END
                   AS moved,
               CASE WHEN a.kind = 'hold' THEN a.amount_minor
                    WHEN a.kind IN ('post', 'void')
                        THEN -(SELECT amount_minor FROM ledger_transfers WHERE id = a.refers_to)
                    ELSE 0 END AS pending
        FROM added a, LATERAL (VALUES (a.debit, -1), (a.credit, 1)) AS leg (account, side)
    ), running AS (
        SELECT l.*, c.owner,
               c.balance + sum(l.moved) OVER w AS balance,
               c.held + sum(l.pending * (l.side < 0)::int) OVER w AS held,
               c.incoming + sum(l.pending * (l.side > 0)::int) OVER w AS incoming,
               c.version + count(*) FILTER (WHERE l.moved <> 0) OVER w AS version,
               lead(l.seq) OVER w IS NULL AS is_last
        FROM legs l, LATERAL (SELECT * FROM ledger_accounts WHERE id = l.account LIMIT 1) c
        WINDOW w AS (PARTITION BY l.account ORDER BY l.seq)
    ), entries AS (
        INSERT INTO ledger_entries
        SELECT account, version, id, moved, balance - moved, balance FROM running WHERE moved <> 0
    ), balances AS (
        UPDATE ledger_accounts c
        SET balance = r.balance, held = r.held, incoming = r.incoming, version = r.version
        FROM running r
        WHERE r.is_last AND c.id = r.account AND c.id = ANY(ARRAY(SELECT account FROM legs))
    )
    SELECT bool_or(may_be_refused AND side < 0 AND owner IS NOT NULL AND balance < held)
    INTO overdrawn FROM running;
    IF overdrawn THEN
        RAISE check_violation USING MESSAGE = 'a wallet would be overdrawn';
    END IF;
    RETURN NULL;
END $$;
CREATE TRIGGER apply AFTER INSERT ON ledger_transfers REFERENCING NEW TABLE AS added
    FOR EACH STATEMENT EXECUTE FUNCTION ledger_apply();
"""

_GUARDS = """
CREATE FUNCTION ledger_refuse() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    RAISE check_violation USING MESSAGE = 'the ledger changes only by appending a transfer';
END $$;
CREATE TRIGGER append_only BEFORE UPDATE OR DELETE OR TRUNCATE ON ledger_transfers
    FOR EACH STATEMENT EXECUTE FUNCTION ledger_refuse();
CREATE TRIGGER append_only BEFORE UPDATE OR DELETE OR TRUNCATE ON ledger_entries
    FOR EACH STATEMENT EXECUTE FUNCTION ledger_refuse();
CREATE TRIGGER derived BEFORE INSERT ON ledger_entries
    FOR EACH STATEMENT WHEN (pg_trigger_depth() = 0) EXECUTE FUNCTION ledger_refuse();
CREATE TRIGGER derived BEFORE UPDATE OR DELETE OR TRUNCATE ON ledger_accounts
    FOR EACH STATEMENT WHEN (pg_trigger_depth() = 0) EXECUTE FUNCTION ledger_refuse();
CREATE TRIGGER opens_empty BEFORE INSERT ON ledger_accounts
    FOR EACH ROW WHEN ((NEW.balance, NEW.held, NEW.incoming, NEW.version) <> (0, 0, 0, 0))
    EXECUTE FUNCTION ledger_refuse();
"""


def upgrade() -> None:
    for statements in (_TABLES, _APPLY, _GUARDS):
        op.execute(statements)
