"""Effects, reviews, the journal, the outbox, dead letters and carts."""

from alembic import op

revision = "0001"
down_revision = None


def upgrade() -> None:
    op.execute("""
    CREATE TABLE effects (
        key          text COLLATE "C" PRIMARY KEY,  -- the business fact; kept for good
        seq          bigint GENERATED ALWAYS AS IDENTITY,
        flow         text NOT NULL,
        entity       text COLLATE "C" NOT NULL,
        receiver     text NOT NULL,
        kind         text NOT NULL,
        request      text NOT NULL,
        request_hash bytea NOT NULL,
        state        text NOT NULL
            CHECK (state IN ('waiting', 'in_flight', 'unknown', 'done', 'cancelled', 'dead')),
        due_at       timestamptz,  -- the next try, the end of the lease, or the next lookup
        sends        integer NOT NULL DEFAULT 0,
        attempts     integer NOT NULL DEFAULT 0,
        lookups      integer NOT NULL DEFAULT 0,
        reason       text,
        result       text,
        origin       text,
        created_at   timestamptz NOT NULL DEFAULT now(),
        updated_at   timestamptz NOT NULL DEFAULT now(),
        CHECK (due_at IS NOT NULL OR state NOT IN ('waiting', 'in_flight')),
        CHECK (due_at IS NULL OR state IN ('waiting', 'in_flight', 'unknown'))
    ) WITH (autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 50000);
    CREATE INDEX effects_by_entity ON effects (entity);
    CREATE INDEX effects_due ON effects (receiver, due_at) WHERE due_at IS NOT NULL;
    CREATE INDEX effects_stuck ON effects (seq) WHERE state IN ('unknown', 'dead');
    CREATE UNIQUE INDEX effects_one_in_flight ON effects (entity, receiver)
        WHERE state = 'in_flight';

    CREATE TABLE reviews (
        id         text COLLATE "C" PRIMARY KEY,
        flow       text NOT NULL,
        entity     text COLLATE "C" NOT NULL,
        reason     text NOT NULL,
        choices    jsonb NOT NULL,
        choice     text,
        created_at timestamptz NOT NULL DEFAULT now()
    );
    CREATE INDEX reviews_by_entity ON reviews (entity);
    CREATE INDEX reviews_open ON reviews (created_at) WHERE choice IS NULL;

    CREATE TABLE journal (
        seq     bigint GENERATED ALWAYS AS IDENTITY,
        at      timestamptz NOT NULL DEFAULT now(),
        entity  text COLLATE "C" NOT NULL,
        subject text NOT NULL,
        event   text NOT NULL,
        detail  text,
        actor   text,  -- the operator, where a person decided
        PRIMARY KEY (entity, seq)
    );
    CREATE INDEX journal_by_operators ON journal (seq) WHERE actor IS NOT NULL;

    CREATE TABLE outbox (
        seq   bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
        topic text NOT NULL,
        key   text NOT NULL,
        value bytea NOT NULL
    ) WITH (autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 10000);

    CREATE TABLE dead_letters (
        id         text COLLATE "C" PRIMARY KEY,
        consumer   text NOT NULL,
        reason     text NOT NULL,
        state      text NOT NULL DEFAULT 'open' CHECK (state IN ('open', 'redriven', 'discarded')),
        letter     bytea NOT NULL,  -- the DeadLetter, as Avro
        created_at timestamptz NOT NULL DEFAULT now()
    );
    CREATE INDEX dead_letters_by_state ON dead_letters (state, created_at);

    CREATE TABLE carts (
        cart_token     text COLLATE "C" PRIMARY KEY,
        status         text NOT NULL,
        cart           bytea NOT NULL,  -- the Cart, as Avro
        announced      jsonb NOT NULL,  -- ids of the payment events published for it
        fluid_order_id text COLLATE "C",
        origin         text,
        created_at     timestamptz NOT NULL DEFAULT now(),
        updated_at     timestamptz NOT NULL DEFAULT now()
    ) WITH (fillfactor = 80);
    CREATE INDEX carts_by_fluid_order ON carts (fluid_order_id) WHERE fluid_order_id IS NOT NULL;
    CREATE INDEX carts_unfinished ON carts (status, created_at) WHERE status <> 'recorded';

    CREATE TABLE fluid_orders (  -- orders that were named without a cart token
        fluid_order_id text COLLATE "C" PRIMARY KEY,
        linked         boolean NOT NULL,
        fluid_order    bytea NOT NULL,  -- the FluidOrder, as Avro
        created_at     timestamptz NOT NULL DEFAULT now()
    );
    CREATE INDEX fluid_orders_waiting ON fluid_orders (created_at) WHERE NOT linked;
    """)
