"""Months that another system has charged."""

from alembic import op

revision = "0014"
down_revision = "0013"


def upgrade() -> None:
    # The trigger also stops an older release's schedule, which knows nothing of the table.
    op.execute("""
    CREATE TABLE charged_elsewhere (
        user_id text COLLATE "C" NOT NULL,  -- '' is everybody, for this month and all before it
        period  text COLLATE "C" NOT NULL,
        status  text NOT NULL CHECK (status IN ('charged', 'unknown', 'not charged')),
        PRIMARY KEY (user_id, period)
    );

    CREATE FUNCTION refuse_a_second_charge() RETURNS trigger LANGUAGE plpgsql
    SET search_path FROM CURRENT AS $$
    BEGIN
        IF EXISTS (SELECT FROM charged_elsewhere WHERE user_id = '' AND period >= NEW.period)
        OR EXISTS (SELECT FROM charged_elsewhere WHERE status <> 'not charged'
                   AND user_id = NEW.user_id AND period = NEW.period) THEN
            RAISE check_violation USING MESSAGE = 'another app has charged this month';
        END IF;
        RETURN NEW;
    END $$;
    CREATE TRIGGER charged_elsewhere BEFORE INSERT ON charges
        FOR EACH ROW WHEN (NEW.period IS NOT NULL) EXECUTE FUNCTION refuse_a_second_charge();
    """)
