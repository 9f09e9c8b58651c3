"""The Faust application: its settings, its two tables and its agent."""

import asyncio
from functools import partial
from pathlib import Path
from typing import Any

import faust
from faust.app.base import BootStrategy

from paystream.carts.join import CONSUMER, merge_order_rows
from paystream.kafka.config import SILENCE_MS, group_name, topic_name
from paystream.kafka.publisher import Publisher
from paystream.kafka.record import Record
from paystream.settings import Settings
from schemas.topics import FLUID_ORDERS, JOIN_SOURCES, JOIN_TABLES, Topic
from streams.agent import Batch, Joiner
from streams.consumer import BatchConsumer
from streams.credentials import credentials
from streams.tables import ROCKSDB_OPTIONS, BatchTable


class _WithoutProducer(BootStrategy):
    enable_kafka_producer = False  # the agent publishes through librdkafka


class _App(faust.App):
    BootStrategy = _WithoutProducer


def faust_options(settings: Settings, state_dir: Path) -> dict[str, Any]:
    session = settings.kafka_session_timeout_seconds
    return {
        "broker": [f"kafka://{b}" for b in settings.text("KAFKA_BOOTSTRAP_SERVERS").split(",")],
        "broker_credentials": credentials(settings),
        "broker_session_timeout": session,
        "broker_heartbeat_interval": min(session / 3, 1.0),
        # How long a silent connection is kept. Faust allows no less than the session.
        "broker_request_timeout": max(session, SILENCE_MS / 1000),
        # Sooner, or after one silent connection it would wait for each idle one in turn.
        "consumer_connections_max_idle_ms": SILENCE_MS // 2,
        "consumer_max_fetch_size": 128 << 10,
        "datadir": state_dir,
        "store": "rocksdb://",
        "key_serializer": "raw",
        "value_serializer": "raw",
        "stream_recovery_delay": 0.0,
        "table_standby_replicas": 0,
        "topic_allow_declare": False,
        "topic_disable_leader": True,
        "web_enabled": False,
    }


def create_app(
    settings: Settings, publisher: Publisher, state_dir: Path
) -> tuple[faust.App, BatchConsumer]:
    loop = asyncio.get_running_loop()
    app: Any = _App(
        group_name(settings, CONSUMER),
        loop=loop,
        Table=BatchTable,
        **faust_options(settings, state_dir),
    )
    app.finalize()
    app.transport.Consumer = BatchConsumer

    def channel_of(topic: Topic[Any]) -> Any:
        # Raw bytes: a record that Faust fails to decode is committed and skipped.
        return app.topic(topic_name(settings, topic), key_type=bytes, value_type=bytes)

    tables = {
        topic: app.Table(
            topic.name.replace(".", "-"),
            key_type=bytes,
            value_type=bytes,
            changelog_topic=channel_of(topic),
            options=dict(ROCKSDB_OPTIONS),
        )
        for topic in JOIN_TABLES
    }
    # Carts need no merge here, because the sink merges every version that was ever written.
    tables[FLUID_ORDERS].merge = partial(merge_order_rows, publisher.codec)
    joiner = Joiner(tables, publisher, settings.paystream_cart_retention_seconds)
    batches = app.channel()
    app.agent(batches, name="join")(joiner.agent)
    app.tables.recovery.need_recovery = lambda: False  # the consumer restores the tables
    for topic in JOIN_SOURCES:
        app.topics.add(channel_of(topic))

    async def hand_to_agent(records: list[Record], checkpoint: bool) -> None:
        done: asyncio.Future[None] = loop.create_future()
        await batches.put(Batch(records, checkpoint, done))
        await done

    consumer: BatchConsumer = app.consumer
    consumer.sources = {topic_name(settings, topic): topic for topic in JOIN_SOURCES}
    consumer.handle = hand_to_agent
    consumer.forget = joiner.forget
    consumer.after_checkpoint = joiner.expire
    return app, consumer
