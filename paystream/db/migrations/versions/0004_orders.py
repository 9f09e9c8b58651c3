"""Orders, their payments, refunds and log; stock, finance and payouts; shared access tokens."""

from alembic import op

revision = "0004"
down_revision = "0003"


def upgrade() -> None:
    op.execute("""
    CREATE TABLE orders (
        id          text COLLATE "C" PRIMARY KEY,
        total_minor bigint NOT NULL CHECK (total_minor > 0),
        currency    text NOT NULL,
        items       jsonb NOT NULL,
        contact     jsonb NOT NULL,
        cart_id     text COLLATE "C",
        wallet_id   text,
        token       text NOT NULL,  -- lets the buyer's browser start a payment
        status      text NOT NULL,
        paid_by     text,  -- the payment that raised PaymentCompleted; set once
        reservation text NOT NULL CHECK (reservation IN ('held', 'released', 'committed')),
        paid_at     timestamptz,
        created_at  timestamptz NOT NULL DEFAULT now()
    );
    CREATE INDEX orders_by_cart ON orders (cart_id) WHERE cart_id IS NOT NULL;

    CREATE TABLE order_payments (  -- one for each attempt
        id               text COLLATE "C" PRIMARY KEY,
        order_id         text COLLATE "C" NOT NULL REFERENCES orders,
        provider         text NOT NULL,
        status           text NOT NULL,
        amount_minor     bigint NOT NULL,
        currency         text NOT NULL,
        gross_minor      bigint,  -- with any tax that the gateway added
        attempt_ref      text COLLATE "C",
        provider_ref     text COLLATE "C",
        receipt          text COLLATE "C",
        next_step        jsonb,   -- what the buyer needs in order to pay
        is_verified      boolean NOT NULL,
        hold             text,
        refunded_minor   bigint NOT NULL,
        refunds          jsonb NOT NULL,  -- amounts by the gateway's refund id
        disputes         jsonb NOT NULL,
        announced_minor  bigint NOT NULL,  -- the sum of its payment events
        version          integer NOT NULL,
        paid_at          timestamptz,
        created_at       timestamptz NOT NULL,
        UNIQUE (provider, attempt_ref),
        UNIQUE (provider, provider_ref)
    );
    CREATE INDEX order_payments_by_order ON order_payments (order_id);
    CREATE INDEX order_payments_by_receipt ON order_payments (provider, receipt);

    CREATE TABLE order_refunds (
        id           text COLLATE "C" PRIMARY KEY,
        payment_id   text COLLATE "C" NOT NULL REFERENCES order_payments,
        amount_minor bigint NOT NULL CHECK (amount_minor > 0),
        total_minor  bigint NOT NULL,  -- the payment's refunded sum once this is done
        status       text NOT NULL CHECK (status IN ('requested', 'accepted', 'done', 'failed')),
        reference    text COLLATE "C",
        reason       text,
        created_at   timestamptz NOT NULL DEFAULT now()
    );
    CREATE INDEX order_refunds_by_payment ON order_refunds (payment_id);
    CREATE INDEX order_refunds_by_reference ON order_refunds (reference);
    CREATE UNIQUE INDEX order_refunds_one_open ON order_refunds (payment_id)
        WHERE status IN ('requested', 'accepted');

    CREATE TABLE order_log (
        order_id   text COLLATE "C" NOT NULL,
        seq        bigint GENERATED ALWAYS AS IDENTITY,
        at         timestamptz NOT NULL DEFAULT now(),
        provider   text NOT NULL,
        route      text NOT NULL,
        event_key  text,
        payment_id text,
        outcome    text NOT NULL,
        old_status text,
        new_status text,
        payload    text,  -- the gateway's own record
        PRIMARY KEY (order_id, seq)
    );
    CREATE FUNCTION order_log_refuse() RETURNS trigger LANGUAGE plpgsql AS $$
    BEGIN RAISE check_violation USING MESSAGE = 'the payment log is append-only'; END $$;
    CREATE TRIGGER append_only BEFORE UPDATE OR DELETE OR TRUNCATE ON order_log
        FOR EACH STATEMENT EXECUTE FUNCTION order_log_refuse();

    CREATE TABLE stock (
        sku      text COLLATE "C" PRIMARY KEY,
        on_hand  bigint NOT NULL,
        reserved bigint NOT NULL DEFAULT 0 CHECK (reserved >= 0)
    );
    CREATE TABLE stock_movements (
        order_id text COLLATE "C" PRIMARY KEY REFERENCES orders,
        sold     jsonb NOT NULL,  -- quantities by SKU
        at       timestamptz NOT NULL DEFAULT now()
    );
    CREATE TABLE order_finance (
        order_id         text COLLATE "C" PRIMARY KEY REFERENCES orders,
        payment_id       text NOT NULL,
        provider         text NOT NULL,
        amount_minor     bigint NOT NULL,
        currency         text NOT NULL,
        at               timestamptz NOT NULL DEFAULT now()
    );
    CREATE TABLE vendor_payouts (
        order_id         text COLLATE "C" NOT NULL REFERENCES orders,
        vendor           text NOT NULL,  -- empty for the shop's own goods
        payout_minor     bigint NOT NULL,
        commission_minor bigint NOT NULL,
        PRIMARY KEY (order_id, vendor)
    );
    CREATE TABLE cleared_carts (
        order_id text COLLATE "C" PRIMARY KEY REFERENCES orders,
        cart_id  text NOT NULL,
        at       timestamptz NOT NULL DEFAULT now()
    );

    CREATE TABLE access_tokens (
        name           text PRIMARY KEY,
        sealed         text,
        expires_at     timestamptz,
        renewing_until timestamptz
    );
    """)
