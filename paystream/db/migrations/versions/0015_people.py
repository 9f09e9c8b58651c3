"""The ways to find a payment by its payer or its amount, and what was erased."""

from alembic import op

revision = "0015"
down_revision = "0014"

_FINDING = r"""
ALTER TABLE cart_references ADD COLUMN at timestamptz;  -- of the cart's newest word at the time
-- False for a cart that an older release stored, until its names and amounts are filed too.
ALTER TABLE carts ADD COLUMN is_filed boolean NOT NULL DEFAULT false;
CREATE INDEX carts_to_file ON carts (cart_token) WHERE NOT is_filed;

CREATE INDEX effects_by_result ON effects (left(result, 200))
    WHERE result IS NOT NULL AND result <> 'imported'
      AND kind IN ('save', 'payment') AND receiver IN ('bydesign', 'fluid');
CREATE INDEX checkouts_by_payer ON checkouts (payer);

CREATE FUNCTION phone_ending(text) RETURNS text LANGUAGE sql IMMUTABLE
    AS $$ SELECT right(regexp_replace($1, '[^0-9]', '', 'g'), 9) $$;
CREATE INDEX orders_by_email ON orders (lower(contact->>'email'));
CREATE INDEX orders_by_phone ON orders (phone_ending(contact->>'phone'));
CREATE INDEX effects_by_phone ON effects (phone_ending(substring(request FROM '"phone":"[^"]*')))
    WHERE flow = 'orders' AND kind = 'open';
CREATE INDEX payment_transactions_by_instrument ON payment_transactions (lower(instrument));

CREATE INDEX orders_by_amount ON orders (total_minor, created_at);
CREATE INDEX charges_by_amount ON charges (amount_minor, created_at);
CREATE INDEX charges_by_approval ON charges (approval_number) WHERE approval_number IS NOT NULL;
CREATE INDEX payment_transactions_by_amount ON payment_transactions (amount_minor, created_at);
CREATE INDEX payment_operations_by_amount ON payment_operations (amount_minor, created_at);
"""

_ERASING = r"""
CREATE TABLE erasures (  -- each id by which a record in Kafka may name an erased payment
    reference text COLLATE "C" NOT NULL,
    entity    text COLLATE "C" NOT NULL,
    at        timestamptz NOT NULL DEFAULT now(),
    PRIMARY KEY (reference, entity)
);
-- Its buyer's calls are filed under a hash of each e-mail address that the cart has had.
ALTER TABLE checkouts ADD COLUMN former_payers text[] NOT NULL DEFAULT '{}';
CREATE INDEX idempotency_keys_by_result
    ON idempotency_keys (substring(result::text FROM '^\{"id":"([^"]{1,100})"'));

-- The log stays append-only, except that a gateway's record can be taken out of it.
DROP TRIGGER append_only ON order_log;
CREATE TRIGGER append_only BEFORE DELETE OR TRUNCATE ON order_log
    FOR EACH STATEMENT EXECUTE FUNCTION order_log_refuse();
CREATE TRIGGER only_erased BEFORE UPDATE ON order_log FOR EACH ROW
    WHEN (NEW.payload IS NOT NULL OR to_jsonb(NEW) - 'payload' <> to_jsonb(OLD) - 'payload')
    EXECUTE FUNCTION order_log_refuse();
"""


def upgrade() -> None:
    for statements in (_FINDING, _ERASING):
        op.get_bind().exec_driver_sql(statements)
