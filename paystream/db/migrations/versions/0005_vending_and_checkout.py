"""Vending machines and their sales, and Moola checkouts."""

from alembic import op

revision = "0005"
down_revision = "0004"


def upgrade() -> None:
    op.execute("""
    CREATE TABLE machines (
        id                      text COLLATE "C" PRIMARY KEY,
        payment_owner_mode      text NOT NULL CHECK (payment_owner_mode IN ('BALLBOX', 'TENANT')),
        payment_owner_key       text NOT NULL,
        payment_external_pos_id text,
        prices_minor            jsonb,          -- by slot
        secret                  text NOT NULL,  -- the last part of its address
        created_at              timestamptz NOT NULL DEFAULT now()
    );
    CREATE TABLE machine_slots (  -- what each machine last reported
        machine_id text COLLATE "C" NOT NULL REFERENCES machines,
        slot       text NOT NULL,
        report     jsonb NOT NULL,
        at         timestamptz NOT NULL DEFAULT now(),
        PRIMARY KEY (machine_id, slot)
    );

    CREATE TABLE payment_operations (  -- one for each sale that was started
        id             text COLLATE "C" PRIMARY KEY,
        machine_id     text COLLATE "C" NOT NULL REFERENCES machines,
        txn_id         text COLLATE "C" NOT NULL,
        reference      text COLLATE "C" NOT NULL UNIQUE,
        source         text NOT NULL,
        owner_mode     text NOT NULL,
        owner_key      text NOT NULL,
        pos_id         text,
        amount_minor   bigint NOT NULL CHECK (amount_minor > 0),
        currency       text NOT NULL,
        slot           text,
        product_id     text,
        status         text NOT NULL
            CHECK (status IN ('CREATED', 'APPROVED', 'FAILED', 'EXPIRED', 'REFUNDED')),
        reason         text,
        hold           text,
        order_id       text COLLATE "C" UNIQUE,  -- Mercado Pago's
        qr_data        text,
        refunded_minor bigint NOT NULL DEFAULT 0 CHECK (refunded_minor <= amount_minor),
        dispense       text CHECK (dispense IN ('dispensed', 'failed', 'unknown')),
        created_at     timestamptz NOT NULL,
        cancel_at      timestamptz NOT NULL,
        approved_at    timestamptz,
        release_until  timestamptz,
        released_at    timestamptz,
        commanded_at   timestamptz,
        updated_at     timestamptz NOT NULL DEFAULT now(),
        CHECK (approved_at IS NOT NULL OR (released_at IS NULL AND status <> 'APPROVED'))
    );
    CREATE INDEX payment_operations_by_machine ON payment_operations (machine_id, created_at);
    CREATE INDEX payment_operations_by_txn ON payment_operations (txn_id);
    CREATE INDEX payment_operations_to_dispense ON payment_operations (machine_id, release_until)
        WHERE status = 'APPROVED' AND dispense IS NULL;

    -- A view, so that an operation can never have two sessions, or disagree with its own.
    CREATE VIEW payment_sessions AS
        SELECT id AS operation_id, machine_id, reference, order_id, owner_mode, owner_key,
               amount_minor, currency, refunded_minor, status, approved_at
        FROM payment_operations WHERE approved_at IS NOT NULL;

    CREATE TABLE checkouts (
        cart_token         text COLLATE "C" PRIMARY KEY,
        payment_account_id text NOT NULL,
        total_minor        bigint NOT NULL CHECK (total_minor > 0),
        currency           text NOT NULL,
        changed_currency   boolean NOT NULL DEFAULT false,
        payer              text NOT NULL,  -- the entity of the calls that onboard the buyer
        confirmation_url   text,
        created_at         timestamptz NOT NULL DEFAULT now()
    );
    """)
