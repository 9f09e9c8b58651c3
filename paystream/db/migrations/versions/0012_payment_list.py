"""Every payment event, their sums, and the payments that no event tells of yet."""

from alembic import op

revision = "0012"
down_revision = "0011"

_TABLES = """
CREATE TABLE payment_events (  -- `payments.events`, each once
    id           text COLLATE "C" PRIMARY KEY,
    came_at      timestamptz NOT NULL,
    paid_at      timestamptz NOT NULL,
    flow         text COLLATE "C" NOT NULL,
    gateway      text COLLATE "C" NOT NULL,
    status       text COLLATE "C" NOT NULL,
    reference    text COLLATE "C" NOT NULL,
    payment_id   text COLLATE "C" NOT NULL,
    amount_minor bigint NOT NULL,
    currency     text COLLATE "C" NOT NULL
);
CREATE INDEX payment_events_by_arrival ON payment_events (flow, gateway, status, came_at, id);
CREATE INDEX payment_events_by_date ON payment_events (flow, gateway, status, paid_at, id);
CREATE INDEX payment_events_by_payment ON payment_events (reference, payment_id, status);

CREATE TABLE payment_sums (  -- of the events that moved money, over buckets of several lengths
    clock        text COLLATE "C" NOT NULL,
    seconds      int NOT NULL,
    start        timestamptz NOT NULL,
    flow         text COLLATE "C" NOT NULL,
    gateway      text COLLATE "C" NOT NULL,
    status       text COLLATE "C" NOT NULL,
    currency     text COLLATE "C" NOT NULL,
    count        bigint NOT NULL,
    amount_minor numeric NOT NULL,
    PRIMARY KEY (clock, seconds, start, flow, gateway, status, currency)
) WITH (fillfactor = 80);

-- Null in a row that an older judge wrote.
ALTER TABLE open_payments ADD COLUMN is_itemised boolean;
CREATE INDEX open_payments_to_itemise ON open_payments (entity) WHERE is_itemised IS NULL;

CREATE TABLE payment_items (  -- derived: open payments, and money that was left to a person
    id           text COLLATE "C" PRIMARY KEY,
    entity       text COLLATE "C" NOT NULL,
    open_payment text COLLATE "C",
    came_at      timestamptz NOT NULL,
    paid_at      timestamptz NOT NULL,
    flow         text COLLATE "C" NOT NULL,
    gateway      text COLLATE "C",
    status       text COLLATE "C" NOT NULL,
    money        text NOT NULL,
    payment_id   text COLLATE "C",
    amount_minor bigint,
    currency     text COLLATE "C",
    waits_for    text,
    FOREIGN KEY (entity, open_payment) REFERENCES open_payments ON DELETE CASCADE
) WITH (autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 10000);
CREATE INDEX payment_items_by_entity ON payment_items (entity);
CREATE INDEX payment_items_by_arrival ON payment_items (came_at, id);
CREATE INDEX payment_items_by_date ON payment_items (paid_at, id);

-- A person's decision may have finished a payment whose money is in no event.
INSERT INTO changed_payments (entity) SELECT DISTINCT entity FROM reviews WHERE choice IS NOT NULL;
"""

# Only an older release still writes payment_totals, so that table counts what we have to catch up.
_BACKFILL = """
CREATE TABLE payment_backfill (
    is_the_one boolean PRIMARY KEY DEFAULT true CHECK (is_the_one),
    published  bigint NOT NULL,            -- events, by older releases
    searched   bigint NOT NULL DEFAULT 0,  -- `published`, when the topic was last read to its end
    found      bigint NOT NULL DEFAULT 0,  -- events that came to payment_events from the topic
    topic_id   text,
    offsets    jsonb NOT NULL DEFAULT '{}',
    read_at    timestamptz
);
CREATE FUNCTION count_published() RETURNS trigger
LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
BEGIN
    UPDATE payment_backfill SET published = published + NEW.count - coalesce(OLD.count, 0);
    RETURN NULL;
END $$;
CREATE TRIGGER count_published AFTER INSERT OR UPDATE ON payment_totals
    FOR EACH ROW EXECUTE FUNCTION count_published();
INSERT INTO payment_backfill (published) SELECT coalesce(sum(count), 0) FROM payment_totals;
"""


def upgrade() -> None:
    for statements in (_TABLES, _BACKFILL):
        op.get_bind().exec_driver_sql(statements)
