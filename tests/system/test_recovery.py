"""Kills, backlogs, replays and expiry, each on a deployment of its own."""

import random
import shutil
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import httpx
import psutil
import psycopg
from confluent_kafka import ConsumerGroupTopicPartitions, TopicPartition
from confluent_kafka.admin import AdminClient, NewPartitions
from msgspec.structs import replace

from ops.local.deployment import ROLES, eventually
from ops.sandbox.bydesign import ByDesign
from ops.sandbox.server import Fault
from ops.sandbox.webhooks import checkout, line, p2m, synced
from paystream.carts.fold import fold_order
from paystream.kafka.admin import Admin
from paystream.kafka.config import client_config, group_name, topic_name
from paystream.settings import load_settings
from schemas.codec import BUILT_IN
from schemas.topics import FLUID_ORDERS, MOOLA_CARTS, MOOLA_P2M, READERS
from tests.support.events import event
from tests.support.faulty_streams import faulty
from tests.support.system import (
    caught_up,
    events,
    log_entries,
    new_cart,
    paid,
    produce,
    reaches,
    records,
)


def send_until_acknowledged(running, webhook):
    def accepted():
        with suppress(httpx.TransportError):
            return running.post(webhook).is_success

    eventually(accepted)


def reset_offsets(running, consumer):
    """The same admin call that `kafka-consumer-groups --reset-offsets` makes."""
    settings = load_settings(running.settings)
    partitions = Admin(settings).partitions(READERS[consumer])
    starts = [TopicPartition(tp.topic, tp.partition, 0) for tp in partitions]
    request = ConsumerGroupTopicPartitions(group_name(settings, consumer), starts)
    admin = AdminClient(client_config(settings))
    for answer in admin.alter_consumer_group_offsets([request]).values():
        assert not any(tp.error for tp in answer.result().topic_partitions)


def sql(running, statement):
    with psycopg.connect(running.settings["DATABASE_URL"]) as connection:
        return connection.execute(statement).fetchall()


def test_kill_each_role_in_mid_traffic_and_then_replay_from_offset_0(own):
    own.start(*ROLES)
    bydesign = own.sandbox[ByDesign]
    bydesign.faults = [Fault("save", delay=0.1)]
    waves = {role: [new_cart() for _ in range(60)] for role in ROLES}
    produce(own, MOOLA_CARTS, None, b"no key, so Faust cannot restore it")
    with ThreadPoolExecutor(3) as senders:
        for role, carts in waves.items():
            sent = [
                senders.submit(send_until_acknowledged, own, webhook)
                for cart in carts
                for webhook in paid(*cart)
            ]
            eventually(lambda carts=carts: carts[0][1] in bydesign.by_order)
            own.roles[role].kill()
            if role == "streams":
                shutil.rmtree(own.folder / "streams-state")
            own.start(role)
            for sending in sent:
                sending.result()
    caught_up(own)

    for role, consumer in (("streams", "streams"), ("sinks", "bydesign")):
        own.roles[role].stop()
        assert own.roles[role].exit_code == 0
        reset_offsets(own, consumer)
    own.start("streams", "sinks")
    own.ask("replay", "streams", "--from", "0")
    own.ask("replay", "bydesign")
    caught_up(own)
    eventually(lambda: not sql(own, "SELECT FROM effects WHERE due_at IS NOT NULL"))

    saved = [save["OrderID"] for save in bydesign.saves]
    unknown = {int(row["key"].split(":")[2]) for row in own.ask("effects", "list")}
    orders = {order for carts in waves.values() for _, order in carts}
    assert len(saved) == len(set(saved))
    assert set(saved) == set(bydesign.posted) == orders - unknown
    assert len(unknown) <= 64
    assert all(log_entries(role) for role in own.roles.values())


def test_a_backlog_never_shows_a_cart_that_did_not_exist(own):
    """The approval and the order id are in the first fetch. The decline is many fetches later."""
    own.start("ingress")
    token, order = new_cart()
    own.send(p2m(token, line("L")))
    own.send(*(p2m(token, kyc=None, pad=random.randbytes(100_000).hex()) for _ in range(12)))
    own.send(p2m(token, kyc="DECLINE"), synced(token, order))
    own.start("streams")
    caught_up(own, "streams")
    versions = events(own, MOOLA_CARTS, token)
    assert versions[0].kyc_status == "APPROVE"
    assert versions[-1].bydesign_order_ids == (order,)
    assert not any(version.ready for version in versions)

    # The same goes for a replay, here into an empty database.
    preview = own.ask("replay", "streams", "--dry-run")
    assert (preview["carts"], preview["counts"]) == (1, {})


def test_a_dry_run_previews_and_a_replay_of_one_cart_does_only_that(own):
    own.start(*ROLES)
    done, first, second = new_cart(), new_cart(), new_cart()
    own.send(*paid(*done))
    eventually(lambda: (own.cart(done[0]).get("post") or {}).get("state") == "done")
    own.roles["sinks"].stop()
    own.send(*paid(*first), *paid(*second))
    caught_up(own, "streams")

    def everything():
        tables = [sql(own, f"TABLE {name}") for name in ("carts", "effects", "journal")]
        return tables, [records(own, topic) for topic in READERS["streams"]]

    before = everything()
    for consumer in ("streams", "bydesign"):
        assert own.ask("replay", consumer, "--dry-run")["counts"] == {"done": 2, "new": 2}
    assert own.ask("replay", "streams", "--dry-run", "--from", "2999-01-01")["records"] == 0
    assert everything() == before

    assert own.ask("replay", "bydesign", "--cart", first[0])["counts"] == {"new": 1}
    assert (own.cart(first[0])["status"], own.cart(second[0])) == ("matched", {})

    # That Save is due. The sinks come back to a decline, and read it before they send anything.
    own.send(p2m(first[0], kyc="DECLINE"))
    caught_up(own, "streams")
    own.start("sinks")
    reaches(own, second[0])
    assert own.cart(first[0])["status"] == "kyc_declined"


def test_an_expired_cart_leaves_the_table_and_late_events_are_still_safe(own):
    own.settings["PAYSTREAM_CART_RETENTION_SECONDS"] = "0.5"
    own.start(*ROLES)
    finished, declined, half = new_cart(), new_cart(), new_cart()
    own.send(*paid(*finished), paid(*half)[0], paid(*declined)[0], p2m(declined[0], kyc="DECLINE"))
    own.send(synced(None, 5, id="orphan"))

    def latest_values(table):
        return {record.key: record.value for record in records(own, table)}

    eventually(lambda: list(latest_values(MOOLA_CARTS).values()) == [None] * 3)
    own.send(*paid(*finished), *paid(*declined), paid(*half)[1])
    own.send(synced("adopter", None, id="orphan"), p2m("adopter", line("L")))
    for token in (half[0], "adopter"):
        reaches(own, token)
    caught_up(own)
    assert own.cart(declined[0])["status"] == "kyc_declined"

    eventually(lambda: not latest_values(FLUID_ORDERS)[f"fluid-{finished[0]}".encode()])
    own.send(synced(None, 6, id=f"fluid-{finished[0]}"))
    [conflict] = eventually(lambda: own.cart(finished[0])["reviews"])
    assert "different ByDesign orders" in conflict["reason"]
    assert sorted(s["OrderID"] for s in own.sandbox[ByDesign].saves) == [5, finished[1], half[1]]


def test_writes_of_a_partitions_other_owner_are_neither_skipped_nor_undone(own):
    """A thawed worker writes after its successor has, and then gets the partition back."""
    own.start("ingress", "streams")
    token, order = new_cart()
    waiting = fold_order("F", [event(synced(None, order, id="F"))])
    for row in (waiting, replace(waiting, events=())):
        produce(own, FLUID_ORDERS, b"F", BUILT_IN.encode(row))
    own.send(*(synced(None, 1, id=f"other-{number}") for number in range(8)))
    eventually(lambda: len(records(own, FLUID_ORDERS)) == 10)
    own.roles["streams"].stop()
    own.send(checkout(token, "F"))
    own.start("streams")
    eventually(lambda: any(it.bydesign_order_ids for it in events(own, MOOLA_CARTS, token)), 30)


def test_a_worker_frozen_in_a_rebalance_learns_what_its_successor_wrote(own):
    frozen = own.add("streams", "frozen", faulty("frozen-with-its-assignment"))
    try:
        eventually(lambda: psutil.Process(frozen.pid).status() == psutil.STATUS_STOPPED)
        own.start("ingress", "streams")
        token, order = new_cart()
        own.send(synced(None, order, id="F"))
        caught_up(own, "streams")
        own.roles["streams"].stop()
        own.send(checkout(token, "F"))
    finally:
        frozen.send(signal.SIGCONT)
    eventually(lambda: any(it.bydesign_order_ids for it in events(own, MOOLA_CARTS, token)))


def test_a_worker_stays_in_its_group_beyond_the_poll_interval(own):
    """Faust's consumer fetches no source record, and one that is never polled leaves."""
    own.add("streams", command=faulty("short-poll-interval")).wait_ready()
    rounds_late, late_from = 0, time.monotonic() + 4
    while rounds_late < 2:
        produce(own, MOOLA_P2M, b"ct", BUILT_IN.encode(event(p2m("ct", line("L")))))
        caught_up(own, "streams")
        rounds_late += time.monotonic() > late_from
    assert own.roles["streams"].is_running


def test_a_rewind_while_fetches_fail_does_not_end_the_join(own):
    own.add("streams", command=faulty("lost-leader")).wait_ready()
    produce(own, MOOLA_P2M, b"ct", BUILT_IN.encode(event(p2m("ct", line("L")))))
    caught_up(own, "streams")
    assert "the leader is down" in own.roles["streams"].log.read_text()


def test_a_worker_whose_fetch_loop_ends_in_silence_exits(own):
    streams = own.add(
        "streams", command=faulty("ended-loop"), PAYSTREAM_PUBLISH_TIMEOUT_SECONDS="1"
    )
    assert eventually(lambda: streams.exit_code)
    assert "the join made no progress" in streams.log.read_text()


def test_a_backlog_pauses_the_consumer_and_sigterm_drains(own):
    own.settings |= {"PAYSTREAM_MAX_BACKLOG": "3", "BY_DESIGN_CONCURRENCY": "1"}
    bydesign = own.sandbox[ByDesign]
    bydesign.faults = [Fault("save", status=401)]
    own.start("ingress", "streams", "sinks")
    sinks = own.roles["sinks"]
    own.send(*(webhook for _ in range(20) for webhook in paid(*new_cart())))
    eventually(lambda: b'consumer_paused{consumer="bydesign"} 1' in sinks.get("/metrics")[1])
    bydesign.faults = []
    own.send(*paid(*new_cart()))
    eventually(lambda: len(bydesign.posted) == 21)

    bydesign.faults = [Fault("save", delay=1)]
    own.send(*paid(*new_cart()))
    eventually(lambda: len(bydesign.saves) == 22)
    sinks.stop()
    assert sinks.exit_code == 0
    assert sql(own, "SELECT DISTINCT state FROM effects WHERE kind = 'save'") == [("done",)]
    assert sql(own, "TABLE outbox") == []


def test_unequal_partition_counts_stop_start_up(own):
    settings = load_settings(own.settings)
    admin = AdminClient(client_config(settings))
    name = topic_name(settings, MOOLA_P2M)
    admin.create_partitions([NewPartitions(name, 3)])[name].result()
    eventually(lambda: len(admin.list_topics(name).topics[name].partitions) == 3)
    streams = own.add("streams")
    assert eventually(lambda: streams.exit_code) == 2
    assert "equal partition counts" in streams.log.read_text()
