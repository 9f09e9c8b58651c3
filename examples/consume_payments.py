"""Copy payments.events into SQLite, each event once. It uses nothing of Paystream's.

    pip install "confluent-kafka[avro]"
    python consume_payments.py --brokers HOST:PORT --registry http://127.0.0.1:8000/registry

The topic is at least once, and so is this consumer. The primary key on event_id makes a repeat
harmless. Do your own work in the same transaction as that insert, and it too happens once.
"""

import argparse
import signal
import sqlite3
import sys
from contextlib import closing, suppress
from typing import Any

from confluent_kafka import Consumer, KafkaException, Message
from confluent_kafka.schema_registry import SchemaRegistryClient
from confluent_kafka.schema_registry.avro import AvroDeserializer
from confluent_kafka.schema_registry.error import SchemaRegistryError
from confluent_kafka.serialization import MessageField, SerializationContext, SerializationError

COLUMNS = ("event_id", "kind", "reference", "amount_minor", "currency", "occurred_at")
TABLES = """
    CREATE TABLE IF NOT EXISTS payments (
        event_id TEXT PRIMARY KEY, kind TEXT, reference TEXT,
        amount_minor INTEGER, currency TEXT, occurred_at TEXT);
    CREATE TABLE IF NOT EXISTS unreadable (position TEXT PRIMARY KEY, value BLOB);
"""
SCHEMA_NOT_FOUND = 40403


def decode(deserialize: AvroDeserializer, message: Message) -> dict[str, Any] | None:
    """None for a bad record. An outage of the registry raises, so that no good one is passed."""
    context = SerializationContext(message.topic() or "", MessageField.VALUE)
    try:
        event: Any = deserialize(message.value(), context)
        row = {name: event[name] for name in COLUMNS}
        return row | {"occurred_at": row["occurred_at"].isoformat()}
    except SchemaRegistryError as error:
        if error.error_code != SCHEMA_NOT_FOUND:
            raise
    except (SerializationError, EOFError, LookupError, OverflowError, TypeError, UnicodeError):
        pass
    return None


def store(database: sqlite3.Connection, message: Message, event: dict[str, Any] | None) -> None:
    if event is None:
        position = f"{message.topic()}:{message.partition()}:{message.offset()}"
        with database:
            database.execute(
                "INSERT OR IGNORE INTO unreadable VALUES (?, ?)", (position, message.value())
            )
        sys.stderr.write(f"{position} is unreadable, and kept in the table of that name\n")
        return
    with database:
        is_new = database.execute(
            "INSERT INTO payments VALUES (?, ?, ?, ?, ?, ?) ON CONFLICT (event_id) DO NOTHING",
            [event[name] for name in COLUMNS],
        ).rowcount
    if is_new:
        sys.stdout.write("{event_id} {kind} {amount_minor} {currency}\n".format(**event))
        sys.stdout.flush()


def main() -> None:
    parser = argparse.ArgumentParser(description="Copy payments.events into SQLite.")
    parser.add_argument("--brokers", required=True, help="KAFKA_BOOTSTRAP_SERVERS")
    parser.add_argument("--registry", required=True, help="the API's address, and /registry")
    parser.add_argument("--topic", default="payments.events", help="with any KAFKA_TOPIC_PREFIX")
    parser.add_argument("--group", default="example-payments")
    parser.add_argument("--database", default="payments.sqlite")
    options = parser.parse_args()

    deserialize = AvroDeserializer(SchemaRegistryClient({"url": options.registry}))
    config = {
        "bootstrap.servers": options.brokers,
        "group.id": options.group,
        "auto.offset.reset": "earliest",
        "enable.auto.offset.store": False,  # an offset is committed only after its row
    }
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with (
        suppress(KeyboardInterrupt),
        closing(sqlite3.connect(options.database)) as database,
        closing(Consumer(config)) as consumer,
    ):
        database.executescript(TABLES)
        consumer.subscribe([options.topic])
        while True:
            if (message := consumer.poll(0.2)) is None:
                continue
            if message.error():
                raise KafkaException(message.error())
            store(database, message, decode(deserialize, message))
            consumer.store_offsets(message)


if __name__ == "__main__":
    main()
