"""Our records against a real log, and the command itself."""

import asyncio
import json
import secrets
from functools import partial

import pytest
from confluent_kafka import TopicPartition
from confluent_kafka.admin import AdminClient
from msgspec.structs import replace
from typer.testing import CliRunner

from ops.cli.reconcile import app
from ops.local.infra import isolated
from ops.sandbox.funder import row
from ops.sandbox.server import Fault
from ops.sandbox.webhooks import line, p2m, synced
from paystream.carts.fold import fold_cart
from paystream.dead_letters.store import add_dead_letters
from paystream.errors import OperatorError
from paystream.kafka.admin import Admin
from paystream.kafka.config import client_config
from paystream.kafka.publisher import Outgoing
from paystream.kafka.reader import read_log
from paystream.settings import load_settings
from schemas.events import CardcomCallback
from schemas.topics import (
    CARDCOM_CALLBACKS,
    MOOLA_CARD_DETAILS,
    MOOLA_CARTS,
    PAYMENT_EVENTS,
    TRANSACTIONS,
    Publication,
)
from tests.support.billing import bill, register
from tests.support.events import event, parse
from tests.support.reconcile import (
    Log,
    approved_order,
    as_published,
    counts,
    follow,
    found,
    pay,
    reasons,
)
from tests.support.shop import Shop
from tests.support.vending import Stand, refund_part, sale
from tests.support.wallet import new_wallet, post


@pytest.fixture(scope="module")
def prefix(servers):
    with isolated(servers) as scratch:
        Admin(load_settings(scratch)).declare_topics()
        yield scratch["KAFKA_TOPIC_PREFIX"]


@pytest.fixture
def log(rig, prefix):
    return Log(rig, prefix)


def paid(token, order):
    return p2m(token, line("L")), synced(token, order)


def announce(it, **change):
    it = replace(it, **change)
    return Publication(PAYMENT_EVENTS, it.reference, it)


async def test_a_day_of_every_flow_agrees(rig, log):
    paypal, shop = rig.sandbox.gateway("paypal"), Shop(rig)
    tokens = await register(rig, "m-1", "m-2")
    rig.funder.rows = [row("m-1", tokens[0]), row("m-2", tokens[1])]
    rig.cardcom.declining.add(tokens[1])
    await bill(rig)
    wallet = await new_wallet(rig, 9000, currency="USD")
    await log.receive(
        *paid("c", 1), p2m("retried", line("L", status="Failed")), *paid("retried", 2)
    )
    async with rig.runner():
        for provider in ("paypal", "mpesa", "pesapal", "lemonsqueezy", "cod"):
            await shop.buy(
                provider, provider, **{"wallet_id": wallet} if provider == "paypal" else {}
            )
        for provider in ("paypal", "lemonsqueezy"):
            await shop.act("refunds", provider, amount_minor=700)
        await shop.hear(*paypal.dispute(await shop.buy("paypal", "disputed")))
        await shop.hear(*rig.sandbox.gateway("pesapal").decline(await shop.open("pesapal", "no")))
        funded = await pay(rig, "fundings", wallet)
        holding = partial(pay, rig, "purchases", wallet, buyer="b", operation="preauthorize")
        held = [await holding(approved_order(paypal)) for _ in "12"]
        await pay(rig, "withdrawals", wallet, "paypal-email-pat@example.com")
        await shop.rest()
        capture = await follow(rig, held[0], "capture", amount_minor=800)
        await follow(rig, held[1], "reverse")
        await follow(rig, funded, "refund", amount_minor=100)
        await post(rig, f"payments/{funded}/chargebacks", amount_minor=200)
        await shop.rest()
        await follow(rig, capture, "refund", amount_minor=300)
        await shop.rest()
    await log.publish(announce((await rig.outbox("payments.events"))[0]))  # at least once
    await log.ship()

    report = await log.check()

    assert report.differences == [] and report.as_dict()["in_flight"] == []
    assert set(reasons(report, "not_checked")) == {
        "it has no lookup",
        "a refund has no key to look for",
    }
    agreed = counts(report, "agreed")
    assert agreed.pop("log") > 30
    assert agreed == {
        "bydesign": 2,
        "cardcom": 3,
        "paypal": 8,
        "mpesa": 1,
        "pesapal": 2,
        "lemonsqueezy": 1,
        "ledger": 9,
    }


async def test_events_are_lost_invented_or_altered_in_each_flow(rig, log):
    shop, names = Shop(rig), ["lost", "altered"]
    rig.funder.rows = list(map(row, names, await register(rig, *names)))
    await bill(rig)
    wallet = await new_wallet(rig, owner="lost")
    await log.receive(*paid("lost", 1), *paid("altered", 2))
    async with rig.runner():
        lost, altered = [await pay(rig, "fundings", wallet) for _ in names]
        for name in names:
            await shop.buy("cod", name)
    waiting = await log.check()
    assert not waiting.differs and waiting.outbox > 8
    assert counts(waiting, "in_flight") == {"log": 8}

    events = await rig.outbox("payments.events")
    await rig.sql("DELETE FROM outbox WHERE topic = 'payments.events'")
    kept = [it for it in events if it.reference in ("altered", altered)]
    await log.publish(
        *(announce(it, amount_minor=1) for it in kept),
        *(announce(it, event_id=secrets.token_hex(), reference="invented") for it in kept),
        announce(kept[0], event_id="other", flow="unheard-of"),
    )
    await log.ship()
    report = await log.check()

    assert found(report) == sorted(
        [
            *(("missing", f"{kind}:lost") for kind in ("cart", "user", "order")),
            *(("different", f"{kind}:altered") for kind in ("cart", "user", "order")),
            *(("extra", f"{kind}:invented") for kind in ("cart", "user", "order", "payment")),
            ("missing", f"payment:{lost}"),
            ("different", f"payment:{altered}"),
        ]
    )
    assert ["unheard-of"] in reasons(report, "not_checked").values()


async def test_a_webhook_is_a_difference_only_once_it_was_read_and_left_no_trace(rig, log):
    shop, pesapal = Shop(rig), rig.sandbox.gateway("pesapal")
    await register(rig, "m-1")
    wallet = await new_wallet(rig)
    async with rig.runner():
        reference = await shop.buy("pesapal")
        payment = await pay(rig, "fundings", wallet)
        await shop.rest()
    notice, change = rig.published[0], (await rig.outbox("payments.transactions"))[-1]
    credit = replace((await rig.outbox("payments.events"))[0], flow="x", wallet_id=wallet)
    await log.ship()
    pesapal.dispute(reference)
    joined = p2m("joined", line("L"))
    await log.publish(
        parse(p2m("dropped", line("L"))),
        parse(synced(None, 3, id=77)),
        parse(joined),
        Publication(MOOLA_CARTS, "joined", fold_cart("joined", [event(joined)])),
        Publication(
            CARDCOM_CALLBACKS, "p", CardcomCallback(event_id="e", received_at=1, page_id="p")
        ),
        as_published(replace(notice, received_at=1)),
        Publication(TRANSACTIONS, "t", replace(change, status="failure")),
        announce(credit, event_id="credit"),
    )
    await rig.services.publisher.send([Outgoing(MOOLA_CARD_DETAILS, b"k", b"not Avro")])

    behind = await log.check()
    assert not behind.differs
    assert behind.lag == dict.fromkeys(behind.lag, 1) | {"streams": 4, "vending": 0}
    assert counts(behind, "in_flight") == {"log": 8, "pesapal": 1}

    [garbage] = read_log(rig.settings, [MOOLA_CARD_DETAILS], log.since)
    async with rig.database.transaction() as session:
        await add_dead_letters(session, [garbage.dead_letter("streams", "bad")], publish=False)
    await log.mark_read("streams", "cardcom", "shop", "wallet", "wallet-credit")
    report = await log.check()

    assert found(report) == [
        ("different", "order:o"),
        ("different", f"payment:{payment}"),
        ("extra", ""),  # the Fluid order
        ("extra", ""),  # Cardcom's page
        ("extra", "cart:dropped"),
        ("extra", "order:o"),
        ("extra", f"wallet:{wallet}"),
    ]
    assert reasons(report, "in_flight") == {
        "bydesign has yet to read it": ["cart:joined"],
        "it is a dead letter, and waits for an operator": [],
    }


async def test_a_sales_events_and_notices_are_lost_invented_or_altered(rig, log):
    rig.set(VENDING_POLL_SECONDS=600)
    stand = Stand(rig)
    mp = stand.mp
    async with rig.runner():
        machine = await stand.machine()
        names = ["lost", "altered", "steps", "gap", "padded", "unheard"]
        ids = {name: await stand.open(machine, name) for name in names}
        await stand.hear(*(it for order_id in ids.values() for it in mp.pay(order_id)))
        refunded = [ids[name] for name in ("steps", "gap", "padded")]
        await stand.hear(*(refund_part(mp, it, "100.00") for it in refunded))
        await stand.hear(*(mp.dispute(it)[0] for it in refunded))
    waiting = await log.check("vending")
    assert not waiting.differs and counts(waiting, "in_flight") == {"log": 6}

    outbox = await rig.outbox("payments.events")
    events = {(it.reference.partition("txn_")[2], it.kind, it.amount_minor): it for it in outbox}
    await rig.sql("DELETE FROM outbox WHERE topic = 'payments.events'")
    del events["lost", "completed", 435000], events["gap", "refunded", 10000]
    altered = events.pop(("altered", "completed", 435000))
    await log.publish(
        *map(announce, events.values()),
        announce(altered, amount_minor=1),
        announce(altered, event_id="a", reference="payment-vm_court4-txn_invented"),
        announce(events["padded", "refunded", 10000], event_id="b"),
    )
    notice = next(it for it in rig.published if it.order_id == ids["unheard"])
    await log.ship()
    mp.dispute(ids["unheard"])
    await log.publish(as_published(replace(notice, received_at=1)))
    of_events = [
        ("different", sale("altered")),
        ("different", sale("gap")),
        ("extra", sale("invented")),
        ("extra", sale("padded")),
        ("missing", sale("lost")),
    ]
    behind = await log.check("vending")
    assert found(behind) == of_events
    assert counts(behind, "in_flight") == {"log": 1, "mercadopago": 1}

    await log.mark_read("vending")
    report = await log.check("vending")

    unheard = [("different", sale("unheard")), ("extra", sale("unheard"))]
    assert found(report) == sorted(of_events + unheard)
    assert counts(report, "agreed") == {"log": len(names) + 6 + 3, "mercadopago": 5}


async def test_an_older_event_is_found_and_one_that_expired_is_not_checked(rig, log):
    shop = Shop(rig)
    async with rig.runner():
        await shop.buy("cod", "old")
        await log.ship()
        later = Log(rig, rig.settings.kafka_topic_prefix)
        await shop.act("refunds", "old", amount_minor=700)
    await log.ship()
    assert counts(await later.check("orders"), "agreed") == {"log": 1}

    admin, client = rig.services.admin, AdminClient(client_config(rig.settings))
    ends = admin.ends(admin.partitions([PAYMENT_EVENTS]))
    for done in client.delete_records(
        [TopicPartition(*at, end) for at, end in ends.items()]
    ).values():
        done.result()
    report = await later.check("orders")

    assert not report.differs and counts(report, "agreed") == {}
    assert reasons(report, "not_checked")["payments.events no longer reaches back to it"] == [
        "order:old"
    ]


async def test_the_command_and_its_exit_codes(rig, log, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("ops.cli.shared.configure_logs", lambda *_: None)

    async def command(*arguments):
        arguments = "--flow", "carts", "--from", log.since.isoformat(), *arguments
        return await asyncio.to_thread(CliRunner().invoke, app, arguments, env=rig.values)

    await log.receive(*paid("cli", 1))
    await rig.settle()
    clean = await command()
    assert clean.exit_code == 0 and "Differences: 0." in clean.stdout

    rig.bydesign.faults = [Fault("listing", times=1, status=404)]
    assert (await command()).exit_code == 3

    rig.bydesign.by_order.clear()
    differing = await command("--json")
    assert differing.exit_code == 1
    assert json.loads(differing.stdout)["differences"] == [
        {
            "flow": "carts",
            "against": "bydesign",
            "kind": "missing",
            "reference": "cart:cli",
            "sentence": "We saved line L (64.50 paid) on order 1, and ByDesign lacks it.",
        }
    ]

    for arguments, cause in {
        ("--flow", "cats"): "choose carts, billing",
        ("--until", "teatime"): "is not a time",
        ("--until", "0001-01-01"): "between the years",
        ("--until", "2020-01-01"): "must be before",
    }.items():
        error = (await command(*arguments)).exception
        assert isinstance(error, OperatorError) and cause in str(error)
