"""A database and its topics know each other. Only the first test needs a running role."""

import subprocess
from contextlib import contextmanager

import pytest
from confluent_kafka.admin import AdminClient
from sqlalchemy import make_url

from ops.local.deployment import Deployment, eventually
from ops.local.infra import isolated
from ops.local.postgres import program
from ops.local.process import free_port
from ops.sandbox.webhooks import line, p2m
from paystream.carts.fold import fold_cart
from paystream.checkout.wiring import cart_planner
from paystream.effects.model import Decision
from paystream.errors import SetupError
from paystream.kafka.config import client_config, topic_name
from paystream.operating.adopting import adopt
from paystream.services import Services
from paystream.settings import load_settings
from schemas.codec import BUILT_IN
from schemas.events import PaymentEvent
from schemas.topics import PAYMENT_EVENTS, SITE
from tests.support.events import event
from tests.support.hosting import ask, own_database
from tests.support.system import produce

WHY = ("--reason", "as agreed")


def like(running, **settings):
    return Deployment(running.settings | settings, running.sandbox, running.folder)


@contextmanager
def with_an_empty_database(running):
    with isolated(running.settings, running.settings["KAFKA_TOPIC_PREFIX"]) as scratch:
        yield like(running, **scratch)


@contextmanager
def with_a_dump_of_the_database(running):
    url, dump = running.settings["DATABASE_URL"], running.folder / "paystream.dump"
    schema = make_url(url).query["options"].partition("=")[2]
    subprocess.run([program("pg_dump"), "-Fc", "-n", schema, "-f", dump, url], check=True)
    with own_database(url) as copy:
        subprocess.run([program("pg_restore"), "-d", copy, dump], check=True)
        yield like(running, DATABASE_URL=copy)


def refusal(running, *command):
    port = ("--port", free_port()) if command[0] == "run" else ()
    result = running.command(*command, *port)
    assert result.returncode in (1, 2) and "Traceback" not in result.stderr, result.stderr
    return " ".join((result.stdout + result.stderr).split())


async def verdict(running):
    async with Services(load_settings(running.settings)) as services:
        return (await services.pair.look()).verdict.name


def test_staging_is_refused_on_productions_topics_and_so_is_a_copy(live):
    with with_an_empty_database(live) as staging:
        for command in (
            ("migrate",),
            *(("run", role) for role in ("sinks", "ingress", "streams", "api")),
            ("replay", "streams"),
            ("dlq", "redrive", "any", *WHY),
            ("effects", "doubt", *WHY),
            ("doctor",),
        ):
            assert "belong to another database" in refusal(staging, *command), command
        assert "sinks are running" in refusal(staging, "adopt", *WHY)

    with with_a_dump_of_the_database(live) as copy:
        for role in ("sinks", "ingress"):
            assert "a KAFKA_TOPIC_PREFIX of its own" in refusal(copy, "run", role)
    assert live.roles["sinks"].is_ready()


async def test_a_database_that_has_moved_is_adopted_and_the_old_one_is_then_refused(own):
    with with_a_dump_of_the_database(own) as moved:
        assert await verdict(moved) == "COPY"
        assert moved.ask("adopt", *WHY)["pairing"] == "paired"
        assert ask(moved.settings["DATABASE_URL"], "SELECT detail FROM journal") == WHY[1]
        assert [await verdict(it) for it in (moved, own)] == ["PAIRED", "OLDER"]
        assert "Restoring an older state" in refusal(own, "adopt", *WHY)


async def test_a_database_that_loses_commits_stops_its_sinks(own):
    async with Services(load_settings(own.settings)) as services:
        await services.pair.beat(services.publisher)
        ask(own.settings["DATABASE_URL"], "UPDATE site SET beat = beat - 1")
        with pytest.raises(SetupError, match="has lost commits"):
            await services.pair.beat(services.publisher)
    assert await verdict(own) == "OLDER"


async def test_a_new_cluster_is_adopted_and_the_old_one_is_then_a_stranger(own):
    with isolated(own.settings) as scratch:
        moved = like(own, KAFKA_TOPIC_PREFIX=scratch["KAFKA_TOPIC_PREFIX"])
        assert "belongs to other topics" in refusal(moved, "migrate")
        moved.ask("adopt", *WHY)
        assert [await verdict(it) for it in (moved, own)] == ["PAIRED", "STRANGER"]


@pytest.mark.parametrize("is_marked", [False, True], ids=["before its mark", "after its mark"])
async def test_an_adoption_that_is_cut_off_is_finished_by_the_next(own, is_marked):
    with isolated(own.settings) as scratch:
        moved = like(own, KAFKA_TOPIC_PREFIX=scratch["KAFKA_TOPIC_PREFIX"])
        assert "belongs to other topics" in refusal(moved, "migrate")
        ask(own.settings["DATABASE_URL"], "UPDATE site SET is_paired = false")
        async with Services(load_settings(moved.settings)) as services:
            send = services.publisher.send

            async def cut_off(records):
                if is_marked:
                    await send(records)
                raise InterruptedError

            services.publisher.send = cut_off
            with pytest.raises(InterruptedError):
                await adopt(services, Decision("test", WHY[1]))
        assert moved.ask("adopt", *WHY)["pairing"] == "paired"
    with isolated(own.settings) as scratch:
        mistyped = like(own, KAFKA_TOPIC_PREFIX=scratch["KAFKA_TOPIC_PREFIX"])
        assert "belongs to other topics" in refusal(mistyped, "migrate")


async def test_a_site_from_before_the_marks_is_paired_only_with_the_database_of_its_payments(own):
    settings = load_settings(own.settings)
    async with Services(settings) as services, services.database.transaction() as session:
        cart = fold_cart("paid", [event(p2m("paid", line("L")))])
        await cart_planner(settings).receive(session, [(cart, "moola.carts:0:0")])
        await session.rows("UPDATE site SET is_paired = false")
    money = {"amount_minor": 1, "currency": "USD", "occurred_at": 0, "kind": "completed"}
    ids = {"event_id": "e", "reference": "paid", "payment_id": "L"}
    paid = PaymentEvent(flow="carts", provider="moola", **ids, **money)
    produce(own, PAYMENT_EVENTS, b"paid", BUILT_IN.encode(paid))
    admin = AdminClient(client_config(settings))
    name = topic_name(settings, SITE)
    admin.delete_topics([name])[name].result()
    eventually(lambda: name not in admin.list_topics(timeout=30).topics)

    with with_an_empty_database(own) as staging:
        assert "belong to another database" in refusal(staging, "migrate")
        own.ask("migrate")
        assert [await verdict(it) for it in (own, staging)] == ["PAIRED", "STRANGER"]

        # Production's database is lost, and this one has to take its place.
        assert "Restoring an older state" in refusal(staging, "adopt", *WHY)
        assert [await verdict(it) for it in (own, staging)] == ["PAIRED", "OLDER"]
        staging.ask("receivers", "pause", "all")
        staging.ask("effects", "doubt", *WHY)
        assert [await verdict(it) for it in (own, staging)] == ["OLDER", "PAIRED"]
