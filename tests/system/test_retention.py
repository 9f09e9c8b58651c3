"""Topics as a platform team makes them, and records that Kafka deletes unread."""

import asyncio
import json
import time
from contextlib import suppress

import aiokafka
import psycopg
import pytest
from confluent_kafka import Consumer, KafkaException, Producer, TopicPartition
from confluent_kafka.admin import (
    AdminClient,
    AlterConfigOpType,
    ConfigEntry,
    ConfigResource,
    NewTopic,
)

from ops.doctor.kafka import check_kafka
from ops.local.deployment import deployment, eventually
from ops.local.infra import isolated
from ops.local.roles import stop_all
from paystream.effects.model import Decision
from paystream.errors import UnavailableError
from paystream.kafka.config import client_config, consumer_config, group_name, topic_name
from paystream.kafka.gaps import Commit
from paystream.operating.desk import Desk
from paystream.operating.lists import needing_a_person
from paystream.operating.lost_records import LossWatch, begin_marks
from paystream.operating.retention import retention_used
from paystream.services import Services
from paystream.settings import load_settings
from schemas.topics import (
    BILLING_EVENTS,
    CARDCOM_CALLBACKS,
    MERCADOPAGO_NOTICES,
    MOOLA_P2M,
    ORDER_EVENTS,
    READERS,
    SHOP_NOTICES,
    TRANSACTIONS,
    UNHANDLED,
)

HOUR_MS = 3_600_000


class Cluster:
    """What its administrator and its producers do. All records go to partition 0."""

    def __init__(self, running):
        self.running, self.settings = running, load_settings(running.settings)
        self.client = AdminClient(client_config(self.settings))

    def name(self, topic):
        return topic_name(self.settings, topic)

    def write(self, topic, count, value=b"unreadable", hours_ago=0):
        producer = Producer(client_config(self.settings))
        at = int(time.time() * 1000 - hours_ago * HOUR_MS)
        for _ in range(count):
            producer.produce(self.name(topic), value, b"key", 0, timestamp=at)
        assert producer.flush(20) == 0

    def delete(self, topic, below):
        done(self.client.delete_records([TopicPartition(self.name(topic), 0, below)]))

    def commit(self, consumer, topic, offset):
        client = Consumer(consumer_config(self.settings, consumer))
        client.commit(offsets=[TopicPartition(self.name(topic), 0, offset)], asynchronous=False)
        client.close()

    def as_the_join_does(self, consumer):
        return aiokafka.AIOKafkaConsumer(
            bootstrap_servers=self.settings.kafka_bootstrap_servers,
            group_id=group_name(self.settings, consumer),
            enable_auto_commit=False,
        )

    async def whole_note(self, consumer, topic):
        partition = aiokafka.TopicPartition(self.name(topic), 0)
        async with self.as_the_join_does(consumer) as client:
            return (await client._coordinator.fetch_committed_offsets([partition]))[partition][1]

    def alter(self, topic, setting, value):
        entry = ConfigEntry(setting, str(value), incremental_operation=AlterConfigOpType.SET)
        resource = ConfigResource("topic", self.name(topic), incremental_configs=[entry])
        done(self.client.incremental_alter_configs([resource]))

    def make_again_with_the_defaults(self, topic):
        done(self.client.delete_topics([self.name(topic)]))

        def is_made():
            with suppress(KafkaException):
                return done(self.client.create_topics([NewTopic(self.name(topic), 2)]))

        eventually(is_made)


def done(futures):
    return [future.result() for future in futures.values()]


@pytest.fixture(scope="module")
def cluster(servers, tmp_path_factory):
    """Shared. Each test has topics of its own."""
    with (
        isolated(servers) as scratch,
        deployment(scratch, tmp_path_factory.mktemp("retention")) as running,
    ):
        yield Cluster(running)


@pytest.fixture
async def services(cluster):
    async with Services(cluster.settings) as opened:
        yield opened


async def told(services, topic, on=READERS):
    """After two processes have each looked twice."""
    watches = [LossWatch(services, on) for _ in range(2)]
    for _ in range(2):
        await asyncio.gather(*(watch.look() for watch in watches))
    async with services.database.session() as session:
        return (await needing_a_person(session, entities=[f"topic:{topic.name}"])).rows


async def test_a_loss_is_told_once_grows_while_open_and_stays_closed(cluster, services):
    cluster.write(SHOP_NOTICES, 12)
    cluster.commit("shop", SHOP_NOTICES, 3)
    cluster.delete(SHOP_NOTICES, below=3)
    assert await told(services, SHOP_NOTICES) == []

    cluster.delete(SHOP_NOTICES, below=5)
    [first] = await told(services, SHOP_NOTICES)
    assert cluster.name(SHOP_NOTICES) in first["reason"]
    assert "to shop: partition 0, offsets 3 to 4." in first["reason"]

    cluster.delete(SHOP_NOTICES, below=8)
    [grown] = await told(services, SHOP_NOTICES)
    assert grown["id"] == first["id"] and "offsets 3 to 7." in grown["reason"]

    await Desk(services, Decision("ann", "the provider resent them")).decide(first["id"], "noted")
    assert await told(services, SHOP_NOTICES) == []

    cluster.delete(SHOP_NOTICES, below=9)
    [later] = await told(services, SHOP_NOTICES)
    assert later["id"] != first["id"] and "partition 0, offset 8." in later["reason"]


async def test_a_new_group_and_a_sink_that_is_off_are_owed_nothing_but_webhooks(cluster, services):
    for topic in (ORDER_EVENTS, BILLING_EVENTS, CARDCOM_CALLBACKS):
        cluster.write(topic, 2)
        cluster.delete(topic, below=2)
    async with services.database.session() as session:  # as before the release that brought it
        await session.rows("DELETE FROM read_marks WHERE consumer = 'orders'")
    await begin_marks(services)
    assert await told(services, ORDER_EVENTS, on=["orders"]) == []
    assert await told(services, BILLING_EVENTS) == []  # nor once it is turned on
    [webhooks] = await told(services, CARDCOM_CALLBACKS)
    assert "to cardcom: partition 0, offsets 0 to 1." in webhooks["reason"]


async def test_a_topic_made_again_with_the_defaults_is_named_everywhere(cluster, services):
    topic, name = MERCADOPAGO_NOTICES, cluster.name(MERCADOPAGO_NOTICES)
    cluster.write(topic, 5)
    cluster.commit("vending", topic, 2)
    await LossWatch(services, READERS).look()
    cluster.make_again_with_the_defaults(topic)

    def named():
        found = json.loads(cluster.running.command("migrate", "--json").stdout)
        differences = found.get("topic_differences", ())
        return {it["setting"] for it in differences if it["is_dangerous"] and name in it["topics"]}

    assert eventually(named) >= {"retention.ms", "max.message.bytes"}
    faults = [it.detail for it in check_kafka(cluster.settings, 30) if it.status == "fault"]
    assert any("max.message.bytes is 1048588" in it and name in it for it in faults)
    [review] = await told(services, topic)
    assert "made again" in review["reason"]
    assert "offsets 2 to 4 and any later; partition 1, any from offset 0 on" in review["reason"]


async def test_how_near_the_oldest_unread_record_is_to_each_limit(cluster, services):
    cluster.write(TRANSACTIONS, 1, hours_ago=9.5)
    cluster.write(TRANSACTIONS, 3, bytes(10_000), hours_ago=6.5)
    cluster.write(TRANSACTIONS, 1, bytes(10_000))
    cluster.commit("wallet", TRANSACTIONS, 1)
    cluster.alter(TRANSACTIONS, "retention.ms", 10 * HOUR_MS)
    cluster.alter(TRANSACTIONS, "retention.bytes", 100_000)

    def shares():
        with suppress(UnavailableError):
            found = retention_used(services, READERS)
            return {it.setting: round(it.share, 2) for it in found if it.consumer == "wallet"}

    eventually(lambda: shares() == {"retention.ms": 0.6, "retention.bytes": 0.4})
    cluster.commit("wallet", TRANSACTIONS, 5)
    assert shares() == {"retention.ms": 0, "retention.bytes": 0}


async def test_a_note_is_read_to_its_end_and_another_tools_stops_nobody(cluster, services):
    partition = aiokafka.TopicPartition(cluster.name(MOOLA_P2M), 0)

    async def read_back(commit):
        await client.commit({partition: commit})
        [found] = services.admin.commits("reader", [TopicPartition(*partition)]).values()
        return found

    async with cluster.as_the_join_does("reader") as client:
        client.assign([partition])
        for commit in (Commit(1, "7" * length) for length in range(60)):
            assert await read_back(commit.terminated()) == commit
            assert (await read_back(commit)).note.startswith(commit.note)


def test_consumers_that_pass_a_gap_and_commit_before_anyone_looks_hide_nothing(cluster):
    running, admin = cluster.running, Services(cluster.settings).admin

    def has_committed(consumer, topic, offset):
        def commit():
            [it] = admin.commits(consumer, [TopicPartition(cluster.name(topic), 0)]).values()
            return it if it.offset == offset else None

        return eventually(commit, every=0.1)

    for topic in (MOOLA_P2M, UNHANDLED):
        cluster.write(topic, 4)
        cluster.delete(topic, below=3)
    running.start("streams")
    has_committed("streams", MOOLA_P2M, 4)
    running.roles["streams"].stop()
    cluster.write(MOOLA_P2M, 3)
    cluster.delete(MOOLA_P2M, below=6)
    running.start("streams")
    has_committed("streams", MOOLA_P2M, 7)
    assert asyncio.run(cluster.whole_note("streams", MOOLA_P2M)) == "gap=0..3 gap=4..6\0"

    running.start("sinks")

    def reasons():
        with psycopg.connect(running.settings["DATABASE_URL"]) as connection:
            found = dict(connection.execute("SELECT entity, reason FROM reviews").fetchall())
        return found if {"topic:moola.p2m", "topic:webhooks.unhandled"} <= set(found) else None

    found = eventually(reasons, every=0.2)
    assert "to streams: partition 0, offsets 0 to 2 and offsets 4 to 5." in found["topic:moola.p2m"]
    assert "to unhandled: partition 0, offsets 0 to 2." in found["topic:webhooks.unhandled"]
    assert has_committed("unhandled", UNHANDLED, 4).gaps == [range(3)]
    stop_all(running.roles.values())


async def test_a_move_to_another_cluster_is_one_review_beside_the_known_losses(cluster, services):
    """Last, since it changes every mark."""
    await LossWatch(services, READERS).look()
    async with services.database.session() as session:
        await session.rows(
            """UPDATE read_marks SET topic_id = 'old',
                   seen_end = settled + (consumer = 'refusals' AND partition = 0)::int"""
        )
        before = {row["id"] for row in (await needing_a_person(session)).rows}
        await LossWatch(services, READERS).look()
        new = [row for row in (await needing_a_person(session)).rows if row["id"] not in before]
    assert {row["entity"] for row in new} == {"topic:*", "topic:webhooks.refused"}
