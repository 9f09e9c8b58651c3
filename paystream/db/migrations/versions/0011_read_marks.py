"""How far each consumer group is known to have read, and what Kafka deleted before it did."""

from alembic import op

revision = "0011"
down_revision = "0010"

_TABLES = """
CREATE TABLE read_marks (
    consumer  text NOT NULL,
    topic     text NOT NULL,
    partition int NOT NULL,
    topic_id  text NOT NULL,
    settled   bigint NOT NULL,
    seen_end  bigint NOT NULL,
    PRIMARY KEY (consumer, topic, partition)
);

CREATE TABLE lost_records (
    topic     text NOT NULL,
    round     int NOT NULL,
    consumer  text NOT NULL,
    partition int NOT NULL,
    start     bigint NOT NULL,
    stop      bigint NOT NULL,
    is_remade boolean NOT NULL,
    found_at  timestamptz NOT NULL DEFAULT now()
);
CREATE INDEX lost_records_by_round ON lost_records (topic, round);
"""


def upgrade() -> None:
    op.get_bind().exec_driver_sql(_TABLES)
