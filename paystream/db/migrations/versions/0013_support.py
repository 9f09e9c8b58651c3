"""What the audit log, the sign-in and a lookup that a person asks for keep."""

from alembic import op

revision = "0013"
down_revision = "0012"


def upgrade() -> None:
    op.execute("""
    ALTER TABLE effects ADD COLUMN only_looks boolean NOT NULL DEFAULT false;

    ALTER TABLE journal
        ADD COLUMN is_signed_in boolean,  -- null in what an older release wrote: it counts as typed
        ADD COLUMN part_of text COLLATE "C";  -- the entity of the audit entry that lists this one
    CREATE INDEX journal_audit_by_time ON journal (at, seq)
        WHERE actor IS NOT NULL AND part_of IS NULL;
    CREATE INDEX journal_audit_by_person ON journal (lower(left(actor, 200)), at, seq)
        WHERE actor IS NOT NULL AND part_of IS NULL;
    CREATE INDEX journal_parts ON journal (part_of) WHERE part_of IS NOT NULL;

    CREATE TABLE sign_in_failures (  -- of the last minute only
        counter bytea NOT NULL,  -- a hash, since a secret may have been typed as the name
        at      timestamptz NOT NULL DEFAULT now()
    );
    """)
