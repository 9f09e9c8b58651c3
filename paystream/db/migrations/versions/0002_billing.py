"""Hosted pages, stored cards, charges, billing runs and idempotency keys."""

from alembic import op

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    op.execute("""
    CREATE TABLE idempotency_keys (
        key         text COLLATE "C" PRIMARY KEY,
        fingerprint text NOT NULL,
        result      json,
        refusal     text,
        created_at  timestamptz NOT NULL DEFAULT now()
    );

    CREATE TABLE card_pages (
        id           text COLLATE "C" PRIMARY KEY,
        user_id      text COLLATE "C" NOT NULL,
        return_value text NOT NULL,
        amount_minor bigint NOT NULL CHECK (amount_minor > 0),
        currency     text NOT NULL,
        metadata     json NOT NULL,
        status       text NOT NULL DEFAULT 'open'
            CHECK (status IN ('open', 'registered', 'rejected', 'expired')),
        recheck      boolean NOT NULL DEFAULT false,  -- a callback came since the last question
        created_at   timestamptz NOT NULL DEFAULT now()
    );
    CREATE INDEX card_pages_by_user ON card_pages (user_id);

    CREATE TABLE cards (
        id            bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
        user_id       text COLLATE "C" NOT NULL,
        page_id       text COLLATE "C" NOT NULL UNIQUE,
        sealed        text NOT NULL,  -- the token and expiry, encrypted; they rest nowhere else
        brand         text,
        last4         text,
        monthly_minor bigint CHECK (monthly_minor >= 0),
        currency      text NOT NULL,
        is_active     boolean NOT NULL DEFAULT true,
        created_at    timestamptz NOT NULL DEFAULT now()
    );
    CREATE INDEX cards_by_user ON cards (user_id, id);

    CREATE TABLE charges (
        id              bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
        key             text COLLATE "C" NOT NULL UNIQUE,  -- of its effect
        user_id         text COLLATE "C" NOT NULL,
        card_id         bigint NOT NULL REFERENCES cards,
        period          text,  -- YYYY-MM; null for a manual charge
        amount_minor    bigint NOT NULL CHECK (amount_minor > 0),
        currency        text NOT NULL,
        order_id        text NOT NULL,
        wallet_id       text,
        status          text NOT NULL DEFAULT 'pending'
            CHECK (status IN ('pending', 'held', 'succeeded', 'declined', 'cancelled')),
        response_code   bigint,
        description     text,
        approval_number text,
        deal_number     text,
        created_at      timestamptz NOT NULL DEFAULT now(),
        settled_at      timestamptz
    );
    CREATE INDEX charges_by_user ON charges (user_id, id);
    CREATE INDEX charges_by_period ON charges (period, status);
    CREATE UNIQUE INDEX charges_one_a_month ON charges (user_id, period)
        WHERE status NOT IN ('declined', 'cancelled');

    CREATE TABLE billing_runs (
        period   text PRIMARY KEY,
        began_at timestamptz NOT NULL  -- of the last run that got to the end of FUNDER's list
    );
    """)
