"""What operators search, pause, chart and sign in with."""

from alembic import op

revision = "0006"
down_revision = "0005"


def upgrade() -> None:
    op.execute("""
    ALTER TABLE effects ADD COLUMN trace text;  -- a W3C traceparent, while tracing is on

    CREATE TABLE receivers (
        name         text COLLATE "C" PRIMARY KEY,
        paused_at    timestamptz,
        seen_at      timestamptz,  -- when a sinks process last ran it
        broken_at    timestamptz   -- when one last had its breaker open
    );

    CREATE TABLE cart_references (  -- Moola's and ByDesign's ids, which a cart holds only as Avro
        reference  text COLLATE "C" NOT NULL,
        cart_token text COLLATE "C" NOT NULL,
        PRIMARY KEY (reference, cart_token)
    );
    CREATE INDEX charges_by_deal ON charges (deal_number) WHERE deal_number IS NOT NULL;
    CREATE INDEX charges_by_order ON charges (order_id);
    CREATE INDEX payment_transactions_by_reference ON payment_transactions (reference)
        WHERE reference IS NOT NULL;
    CREATE INDEX payment_transactions_by_subject ON payment_transactions (subject);
    CREATE INDEX order_payments_held ON order_payments (created_at)
        WHERE hold IS NOT NULL OR status = 'disputed';

    CREATE TABLE payment_totals (  -- of `payments.events`, by the minute of publication
        minute       timestamptz NOT NULL,
        flow         text NOT NULL,
        kind         text NOT NULL,
        currency     text NOT NULL,
        count        bigint NOT NULL,
        amount_minor numeric NOT NULL,
        PRIMARY KEY (minute, flow, kind, currency)
    );

    CREATE TABLE console_sessions (
        token_hash bytea PRIMARY KEY,
        actor      text NOT NULL,
        proof      bytea NOT NULL,  -- of the secret that signed in, so a new secret ends it
        notice     text,            -- shown once, on the next page
        expires_at timestamptz NOT NULL
    );
    """)
