"""Unfinished payments, the webhooks that were not used, and those that were refused."""

from alembic import op

revision = "0009"
down_revision = "0008"

_TABLES = """
CREATE TABLE changed_payments (  -- entities that have changed since they were last judged
    seq    bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    entity text COLLATE "C" NOT NULL,
    at     timestamptz NOT NULL DEFAULT now()
) WITH (autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 10000);

CREATE TABLE open_payments (  -- derived; a finished payment has no row
    entity         text COLLATE "C" NOT NULL,
    payment        text COLLATE "C" NOT NULL,
    amount_minor   bigint,
    currency       text,
    waits_for      text,
    advice         text,
    since          timestamptz,
    deadline       timestamptz,
    may_have_moved boolean NOT NULL,
    calls          jsonb NOT NULL,       -- the keys of the effects that it waits for
    listed_as      text COLLATE "C",     -- its row on the list of decisions
    look_at        timestamptz NOT NULL, -- when it is judged again
    PRIMARY KEY (entity, payment)
) WITH (autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 10000);
CREATE INDEX open_payments_waiting ON open_payments (look_at) WHERE listed_as IS NULL;
CREATE INDEX open_payments_listed ON open_payments (look_at) WHERE listed_as IS NOT NULL;
CREATE INDEX open_payments_by_row ON open_payments (listed_as) WHERE listed_as IS NOT NULL;
CREATE INDEX open_payments_by_deadline ON open_payments (deadline)
    WHERE listed_as IS NULL AND may_have_moved;
CREATE INDEX effects_turned_away ON effects (created_at)
    WHERE state = 'waiting' AND sends - lookups >= 20;

CREATE TABLE unused_webhooks (  -- a dead letter has its own id here
    id          text COLLATE "C" PRIMARY KEY,
    provider    text NOT NULL,
    reason      text NOT NULL,
    received_at timestamptz NOT NULL,
    position    text,
    is_letter   boolean NOT NULL,
    mentions    jsonb NOT NULL
);
CREATE INDEX unused_webhooks_by_time ON unused_webhooks (received_at) WHERE NOT is_letter;
CREATE TABLE unused_references (
    reference  text COLLATE "C" NOT NULL,
    webhook_id text COLLATE "C" NOT NULL,
    PRIMARY KEY (reference, webhook_id)
);
CREATE TABLE unused_ties (
    webhook_id text COLLATE "C" NOT NULL,
    entity     text COLLATE "C" NOT NULL,
    kind       text NOT NULL,
    thing_id   text COLLATE "C" NOT NULL,
    PRIMARY KEY (webhook_id, entity)
);
CREATE INDEX unused_ties_by_thing ON unused_ties (kind, thing_id);
ALTER TABLE dead_letters ADD COLUMN is_tied boolean NOT NULL DEFAULT false;
CREATE INDEX dead_letters_to_tie ON dead_letters (created_at) WHERE NOT is_tied;

CREATE TABLE refused_webhooks (
    hour     timestamptz NOT NULL,
    provider text NOT NULL,
    outcome  text NOT NULL,
    process  text NOT NULL,
    count    bigint NOT NULL,
    last_at  timestamptz NOT NULL,
    PRIMARY KEY (hour, provider, outcome, process)
);
"""

# By triggers, so that no code path, and no worker of an older release, can change a payment unseen.
_WATCH = """
CREATE FUNCTION watch_payments(
    watched regclass, entity text, changes text[] DEFAULT '{INSERT,UPDATE}'
) RETURNS void LANGUAGE plpgsql AS $body$
DECLARE
    note text := 'INSERT INTO changed_payments (entity) SELECT DISTINCT it FROM (SELECT '
        || entity || ' AS it FROM ';
    name text := quote_ident((SELECT relname FROM pg_class WHERE oid = watched) || '_changed');
    change text;
BEGIN
    IF EXISTS (SELECT FROM pg_trigger WHERE tgrelid = watched AND starts_with(tgname, 'watch_'))
    THEN
        RETURN;
    END IF;
    EXECUTE 'CREATE OR REPLACE FUNCTION ' || name
        || '() RETURNS trigger LANGUAGE plpgsql SET search_path FROM CURRENT AS '
        || quote_literal('BEGIN ' || note || 'changed) r WHERE it IS NOT NULL; RETURN NULL; END');
    FOREACH change IN ARRAY changes LOOP
        EXECUTE 'CREATE TRIGGER watch_' || lower(change) || ' AFTER ' || change || ' ON ' || watched
            || ' REFERENCING NEW TABLE AS changed FOR EACH STATEMENT EXECUTE FUNCTION '
            || name || '()';
    END LOOP;
    EXECUTE note || watched || ') r WHERE it IS NOT NULL';
END $body$;

SELECT watch_payments('carts', $$'cart:' || cart_token$$);
SELECT watch_payments('charges', $$'user:' || user_id$$);
SELECT watch_payments('order_payments', $$'order:' || order_id$$);
SELECT watch_payments(
    'order_refunds', $$(SELECT 'order:' || order_id FROM order_payments WHERE id = payment_id)$$);
SELECT watch_payments('wallet_payments', $$'wallet-payment:' || id$$);
SELECT watch_payments('payment_transactions', $$
    CASE WHEN starts_with(subject, 'wallet-payment:') THEN subject ELSE 'transaction:' || id END$$);
SELECT watch_payments('payment_operations', $$'sale:' || reference$$);
SELECT watch_payments('reviews', 'entity');
SELECT watch_payments('effects', $$
    CASE WHEN flow IN ('orders', 'vending') AND kind IN ('verify', 'notice', 'place')
              AND state <> 'done' THEN entity END$$, '{INSERT}');

-- The judge takes the newest note first, and these are the likeliest to be overdue.
INSERT INTO changed_payments (entity)
SELECT 'cart:' || cart_token FROM carts WHERE status <> 'recorded' ORDER BY created_at;
"""


def upgrade() -> None:
    for statements in (_TABLES, _WATCH):
        op.get_bind().exec_driver_sql(statements)
