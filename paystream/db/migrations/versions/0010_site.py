"""The row by which this database and its topics know each other."""

from alembic import op

revision = "0010"
down_revision = "0009"

_TABLES = """
CREATE TABLE site (
    is_only_row boolean PRIMARY KEY DEFAULT true CHECK (is_only_row),
    id          text NOT NULL DEFAULT gen_random_uuid(),
    beat        bigint NOT NULL DEFAULT 0,
    is_paired   boolean NOT NULL DEFAULT false
);
INSERT INTO site DEFAULT VALUES;
"""


def upgrade() -> None:
    op.get_bind().exec_driver_sql(_TABLES)
