"""Lists and totals: every payment is in one figure, whoever has or has not caught up."""

import csv
import io
import random
from collections import Counter
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from ops.sandbox.webhooks import line, p2m, synced
from paystream.operating import books
from paystream.operating.desk import Desk
from paystream.operating.origins import Origins
from paystream.outbox import add_to_outbox
from paystream.totals import add_to_totals
from schemas.topics import PAYMENT_EVENTS, Publication
from tests.support.billing import register
from tests.support.judge import AT_ONCE, judge, judged_until, the_decision, timeline
from tests.support.payments_topic import NOON, payment
from tests.support.rig import DECISION, until
from tests.support.shop import Shop
from tests.support.vending import Stand, refund_part
from tests.support.wallet import new_wallet, post

ORDER = synced("c", 700100)


@pytest.fixture(autouse=True)
def no_lag(monkeypatch):
    """The rig has no topics."""
    monkeypatch.setattr(books, "READERS", {})


async def get(rig, path, **query):
    query = {name.rstrip("_"): value for name, value in query.items()}
    return (await rig.api.get(f"/v1/{path}", params=query)).raise_for_status().json()


async def listed(rig, *columns, **query):
    rows = (await get(rig, "payments", **query))["rows"]
    return [tuple(row[it] for it in columns or ("status", "money", "amount_minor")) for row in rows]


async def publish(rig):
    """The relay's part. The rows stay in the outbox, as after a crash, and must count once."""
    rows = await rig.sql("SELECT value FROM outbox WHERE topic = 'payments.events' ORDER BY seq")
    async with rig.database.transaction() as session:
        arrivals = Origins(rig.services.flows).arrivals
        await add_to_totals(session, [row["value"] for row in rows], arrivals)


async def announce(rig, *events):
    async with rig.database.transaction() as session:
        await add_to_outbox(session, [Publication(PAYMENT_EVENTS, "key", it) for it in events])


async def figures(rig):
    """By currency, without zeros. The judge's turn and the relay's must change nothing."""
    seen = [await get(rig, "payment-totals")]
    for chore in (judge, publish):
        await chore(rig)
        seen.append(await get(rig, "payment-totals"))
    assert seen[0]["rows"] == seen[1]["rows"] == seen[2]["rows"]
    return {
        row.pop("currency"): {k.removesuffix("_minor"): v for k, v in row.items() if v}
        for row in seen[0]["currencies"]
    }


def unrecorded(amount, count=1):
    return {"unrecorded_count": count, "unrecorded": amount}


def sold(amount, count=1):
    return {"count": count, "gross": amount, "net": amount}


async def test_a_cart_moves_from_unrecorded_to_gross_line_by_line(rig):
    await rig.post(p2m("c", line("A", "10.00"), line("B", "10.00")))
    await rig.receive(ORDER)
    assert await figures(rig) == {"USD": unrecorded(2000, 2)}
    assert await listed(rig, from_="1h") == [("waiting", "unrecorded", 1000)] * 2
    came_at = await listed(rig, "came_at")

    for expected in (sold(1000) | unrecorded(1000), sold(2000, 2)):
        [save] = await rig.claim()
        await rig.report(save, await rig.perform(save))
        assert await figures(rig) == {"USD": expected}
    posting = "ByDesign to take its Saves and its Post"
    assert await listed(rig, "status", "waits_for") == [("completed", posting)] * 2
    assert await listed(rig, status="waiting") == [("waiting", "recorded", 1000)] * 2
    assert (await listed(rig, status="unrecorded"), await listed(rig, "came_at")) == ([], came_at)
    assert len(await listed(rig, by="paid", from_="2026-03-02", until="2026-03-03")) == 2


async def test_money_that_only_may_have_moved_is_listed_and_in_no_figure(rig):
    await rig.settle(
        p2m("pending", line("A", status="Pending")),
        p2m("cash", line("B", kind="LOAD_FUNDS_VIA_CASH")),
        p2m("taken back", line("C")),
        p2m("taken back", line("C", status="Refunded")),
        p2m("declined", line("D", status="Declined")),
        synced("abandoned", 1),
    )
    assert await figures(rig) == {}
    assert sorted(await listed(rig, "reference", "status", "money")) == [
        ("cash", "needs-person", "unconfirmed"),
        ("declined", "failed", "recorded"),
        ("pending", "needs-person", "unconfirmed"),
        ("taken back", "needs-person", "unconfirmed"),
    ]


async def test_a_webhook_that_could_not_be_read_is_listed_at_one_time(rig):
    await rig.post(p2m("c", line("A", "1,5")))
    await rig.relay()
    await judged_until(rig, lambda rows: any(it["about"] == "cart:c" for it in rows))
    [first] = await listed(rig, "status", "amount_minor", "came_at")
    await rig.sql("UPDATE open_payments SET look_at = now()")
    assert (await figures(rig), first[:2]) == ({}, ("needs-person", None))
    assert await listed(rig, "status", "amount_minor", "came_at") == [first]


async def test_money_that_a_person_handled_stays_a_figure_until_it_is_saved(rig):
    rig.set(PAYSTREAM_OVERDUE_SECONDS=AT_ONCE)
    await rig.settle(p2m("c", line("A")))
    await the_decision(rig)
    assert await listed(rig) == [("needs-person", "unrecorded", 6450)]
    await rig.decide("handled")
    assert await figures(rig) == {"USD": {"by_hand_count": 1, "by_hand": 6450}}
    await rig.settle(ORDER)
    await rig.decide("send")
    await rig.settle()
    assert await figures(rig) == {"USD": sold(6450)}


async def test_a_line_that_moola_raises_after_its_save_is_unrecorded_for_the_rest(rig):
    await rig.settle(p2m("c", line("A", "10.00")), ORDER)
    await rig.post(p2m("c", line("A", "20.00")))
    assert await figures(rig) == {"USD": sold(1000) | unrecorded(1000)}


async def test_an_event_that_a_restored_database_forgot_is_not_also_unrecorded(rig):
    await rig.receive(p2m("c", line("A")), ORDER)
    await announce(rig, payment("from Kafka", reference="c", payment_id="A", amount_minor=6450))
    await publish(rig)
    assert await figures(rig) == {"USD": sold(6450)}


async def test_what_an_older_judge_wrote_is_made_up_for(rig, monkeypatch):
    await rig.receive(p2m("c", line("A")), p2m("d", line("B")))
    await judge(rig)
    await rig.sql(
        """CREATE TEMPORARY TABLE old AS TABLE open_payments; UPDATE old SET is_itemised = NULL;
           DELETE FROM open_payments; INSERT INTO open_payments TABLE old"""
    )
    with monkeypatch.context() as patch:
        patch.setattr(books, "MOST_UNJUDGED", 1)
        assert "may be incomplete" in (await get(rig, "payment-totals"))["warnings"][0]
    assert await figures(rig) == {"USD": unrecorded(12900, 2)}
    assert len(await rig.sql("TABLE payment_items")) == 2


async def test_an_order_counts_once_through_a_dispute_and_a_wallet_credit(rig):
    async with rig.runner():
        shop, paypal = Shop(rig), rig.sandbox.gateway("paypal")
        await shop.open("pesapal", "never paid")
        reference = await shop.open("paypal", wallet_id=await new_wallet(rig, currency="USD"))
        await shop.hear(*paypal.pay(reference))
        await shop.confirm(reference)
        assert await figures(rig) == {"USD": sold(2500)}

        await shop.hear(*paypal.dispute(reference))
        assert await figures(rig) == {"USD": {"count": 1, "gross": 2500, "disputed": 2500}}
        [held] = await judge(rig)
        await settle(rig, held)
        assert await figures(rig) == {"USD": sold(2500) | {"disputed": 2500, "restored": 2500}}
    statuses = [("restored",), ("disputed",), ("completed",)]
    assert await listed(rig, "status", flow="ORDERS", gateway="PayPal") == statuses


async def settle(rig, held):
    await Desk(rig.services, DECISION).settle_held(held["id"], "completed")
    await until(rig.is_quiet)


async def test_an_order_that_was_paid_short_is_unrecorded_for_what_was_paid(rig):
    async with rig.runner():
        shop = Shop(rig)
        await shop.create()
        await shop.collect(amount=2000)
        assert await figures(rig) == {"USD": unrecorded(2000)}
        await settle(rig, *await judge(rig))
        assert await figures(rig) == {"USD": sold(2000)}


async def test_charges_wallets_and_sales_follow_the_gateway_and_lead_to_timelines(rig):
    await register(rig, "m-1")
    wallet = await new_wallet(rig)

    async def begin(kind, amount):
        made = (await post(rig, kind, wallet_id=wallet, amount_minor=amount)).json()["id"]
        await post(rig, f"payments/{made}/confirm", instrument_id="cardcom-1", mode="async")

    await begin("fundings", 5000)
    assert (await figures(rig), await listed(rig)) == ({}, [("waiting", "unconfirmed", 5000)])
    async with rig.runner():
        await until(lambda: rig.sql("SELECT FROM payment_transactions WHERE status = 'success'"))
    assert await figures(rig) == {"ILS": unrecorded(5000)}  # until the `wallet` consumer reads

    await rig.settle()
    await begin("withdrawals", 1200)
    charge = {"userId": "m-1", "amount": "7.00"}
    async with rig.runner():
        await rig.api.post("/api/billing/charge", json=charge, headers={"Idempotency-Key": "k"})
        stand = Stand(rig)
        await stand.hear(refund_part(stand.mp, await stand.sell(await stand.machine()), "1.00"))
    price = (await stand.sale()).amount_minor
    assert await figures(rig) == {
        "ILS": sold(5700, 2) | {"paid_out": 1200, "net": 4500},
        "ARS": sold(price) | {"refunded": 100, "net": price - 100},
    }
    kinds = {
        (flow, (await timeline(rig, it))["kind"])
        for flow, it in await listed(rig, "flow", "entity")
    }
    assert kinds == {
        ("wallet", "payment"),
        ("wallet-withdrawal", "payment"),
        ("billing", "user"),
        ("vending", "sale"),
    }
    assert len(await listed(rig, flow="wallet")) == 2


async def test_a_sale_that_was_paid_for_another_amount_is_counted_and_in_no_sum(rig):
    async with rig.runner():
        stand = Stand(rig)
        order_id = await stand.open(await stand.machine())
        stand.mp.orders[order_id]["total_amount"] = "1.00"
        await stand.hear(*stand.mp.pay(order_id))
    assert await figures(rig) == {"ARS": {"unrecorded_count": 1}}
    assert "only the provider knows" in (await get(rig, "payment-totals"))["warnings"][0]


async def test_days_and_pages_agree_with_the_events_themselves(rig):
    chance, began = random.Random(0), datetime(2026, 3, 27, tzinfo=UTC)
    events = [
        payment(
            f"e{n}",
            began
            + timedelta(minutes=chance.randrange(0, 15_000, 15), seconds=chance.randint(-1, 1)),
            flow="other",
            provider=chance.choice(("a", "b")),
            currency=chance.choice(("USD", "JPY")),
            kind=chance.choice(("completed", "completed", "refunded", "failed")),
            payment_id=f"p{n}",
            amount_minor=chance.randrange(10**4),
        )
        for n in range(1200)
    ]
    await announce(rig, *events[:1000], *events[:50])
    await publish(rig)
    await announce(rig, *events[1000:])
    start, end = began + timedelta(hours=7, seconds=0.5), began + timedelta(days=9.5, minutes=7)
    span = {"from": start.isoformat(), "until": end.isoformat()}
    times = {it.event_id: datetime.fromtimestamp(it.occurred_at / 10**6, UTC) for it in events}
    within = [it for it in events if start <= times[it.event_id] < end]

    for zone in ("Asia/Kathmandu", "Europe/Berlin", "Australia/Lord_Howe", "Pacific/Pago_Pago"):
        expected = Counter()
        for it in (it for it in within if it.kind != "failed"):
            day = str(times[it.event_id].astimezone(ZoneInfo(zone)).date())
            sign = 1 if it.kind == "completed" else -1
            expected[day, it.provider, it.currency] += sign * it.amount_minor
        rows = (await get(rig, "payment-totals", timezone=zone, **span))["rows"]
        assert {(r["day"], r["gateway"], r["currency"]): r["net_minor"] for r in rows} == expected

    ids, page = [], {"next": ""}
    while page["next"] is not None:
        page = await get(rig, "payments", gateway="a", limit=97, after=page["next"], **span)
        ids += (row["id"] for row in page["rows"])
    wanted = [it.event_id for it in within if it.provider == "a"]
    assert ids == sorted(wanted, key=lambda it: (times[it], it), reverse=True)
    sheet = await rig.api.get("/v1/payments", params={"gateway": "a", "format": "csv", **span})
    assert [row["id"] for row in csv.DictReader(io.StringIO(sheet.text))] == ids


async def test_an_odd_event_stops_nothing_and_a_wrong_question_is_told_why(rig):
    await announce(rig, payment("odd", reference="a\0" + "語" * 3000, provider="=x", currency="?"))
    await announce(rig, payment("late", NOON + timedelta(days=900_000), kind="refunded"))
    assert await figures(rig) == {"?": sold(1050), "USD": {"refunded": 1050, "net": -1050}}
    sheet = await rig.api.get("/v1/payment-totals", params={"format": "csv"})
    assert ",'=x,?,1,1050 minor," in sheet.text and ",10.50,0.00,0.00,0.00,-10.50," in sheet.text

    misspelt = await rig.api.get("/v1/payments", params={"gateway": "mööla", "format": "csv"})
    assert "only =x, moola" in misspelt.headers["paystream-warning"]
    for wrong in ({"from": "3/2/2026"}, {"timezone": "Mars"}, {"after": "x"}, {"status": "ok"}):
        assert (await rig.api.get("/v1/payments", params=wrong)).status_code == 400
    for path in ("payments", "payment-totals"):
        assert (await rig.api.get(f"/v1/{path}", headers={"Authorization": ""})).status_code == 401
