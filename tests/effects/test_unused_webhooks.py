"""An authentic webhook that is not used is found by its ids, and shown on its payment."""

import json
from urllib.parse import quote

import pytest

from ops.sandbox.mercadopago import signed
from ops.sandbox.webhooks import FLUID_PATH, MOOLA_PATH, Webhook, line, p2m, synced
from paystream.operating.desk import Desk
from paystream.operating.erased_records import Erasures
from paystream.operating.refusals import webhooks_not_taken
from paystream.providers.fluid import CHECKOUT_PATH
from schemas.codec import BUILT_IN
from schemas.events import DeadLetter
from tests.support.carts import booked
from tests.support.judge import found, judge, the_decision, timeline
from tests.support.rig import DECISION

ORDER = synced("c", 700100)
REFUND = p2m("c", line("RF-1", status="Success"), transaction_type="refund", transaction_id="TX-9")


def webhook(path, **body):
    return Webhook(path, json.dumps(body).encode())


async def heard(rig, reference):
    moments = (await timeline(rig, reference))["moments"]
    return " ".join(it["what"] for it in moments if it["kind"] == "webhook")


async def test_a_refund_for_a_recorded_cart_is_on_its_timeline_and_before_a_person(rig):
    await rig.settle(p2m("c", line("A")), ORDER)
    for _ in range(2):
        assert (await rig.post(REFUND)).status_code == 202
    row = await the_decision(rig)
    assert (row["entity"], row["amount_minor"]) == ("cart:c", 6450)
    assert "refund" in row["reason"] and (await heard(rig, "c")).count("not acted on") == 1
    for reference in ("TX-9", "RF-1", "rf-1"):
        assert (await found(rig, reference))[0] == "cart:c"
        assert (await timeline(rig, reference))["id"] == "c"
    assert not await rig.sql("SELECT FROM unused_references WHERE reference LIKE 'Pat%'")
    await rig.decide("handled")
    assert await judge(rig) == []


@pytest.mark.parametrize(("choice", "is_posted"), [("harmless", True), ("handled", False)])
async def test_a_refund_that_comes_first_stops_the_order(rig, choice, is_posted):
    await rig.post(REFUND)
    await rig.settle(p2m("c", line("A")), ORDER)
    assert booked(rig) == ([], False)
    await rig.decide(choice)
    await rig.settle()
    assert booked(rig)[1] is is_posted


@pytest.mark.parametrize(
    "body", [p2m("c", line("L-7", "1,234.50")).body, p2m("c", line("L-7")).body[:-9]]
)
async def test_a_paid_webhook_that_became_a_dead_letter_is_its_carts(rig, body):
    letter = (await rig.post(Webhook(MOOLA_PATH, body))).json()["dead_letter"]
    rows = await judge(rig)
    assert [(it["kind"], it["about"]) for it in rows] == [
        ("letter", "cart:c"),
        ("review", "cart:c"),
    ]
    for reference in ("TX-c", "L-7", "REF-c"):
        assert await found(rig, reference) == ["cart:c", f"letter:{letter}"]
    story = await timeline(rig, "NULF-CT:c")
    assert "a payment line from Moola" not in story["waiting_for"]
    assert letter in await heard(rig, "c") and len(story["decisions"]) == 2
    await Desk(rig.services, DECISION).discard([letter])
    assert await judge(rig) == []


@pytest.mark.parametrize("token", ["c", "shop/c"])
async def test_a_dead_letter_is_of_the_cart_that_its_path_names_and_is_erased_with_it(rig, token):
    path = CHECKOUT_PATH + quote(token, safe="")
    letter = (await rig.post(webhook(path, order="Pat Doe"))).json()["dead_letter"]
    assert [it["about"] for it in await judge(rig) if it["kind"] == "letter"] == [f"cart:{token}"]
    [row] = await rig.sql("SELECT letter FROM dead_letters")
    stored = BUILT_IN.decode(DeadLetter, row["letter"])
    assert stored.id == letter
    assert b"Pat" in Erasures(lambda: {"other"}).applied_to(stored, None).payload
    assert b"Pat" not in Erasures(lambda: {token}).applied_to(stored, None).payload


async def test_what_is_not_ours_or_moves_no_money_is_found_and_bothers_nobody(rig):
    await rig.settle(p2m("c", line("A")), ORDER)
    order = {"cart_token": "c", "amount": "64.50", "status": "partially_refunded"}
    await rig.post(webhook(FLUID_PATH, resource="order", event="shipped", order=order))
    await rig.post(webhook(FLUID_PATH, resource="order", event="refunded", order={"id": "other"}))
    await rig.post(p2m("x", line("Z-1"), invoice_number="SHOP-2:x", transaction_type="refund"))
    assert await judge(rig) == []
    assert "shipped" in await heard(rig, "c")
    [reference] = await found(rig, "Z-1")
    assert {"field": "paymentdetailsid", "reference": "Z-1"} in (await timeline(rig, reference))[
        "tables"
    ]["ids"]
    async with rig.database.session() as session:
        counts = {it["provider"]: it["count"] for it in await webhooks_not_taken(session)}
    assert counts == {"fluid": 2, "moola": 1}


async def test_money_that_goes_back_and_names_no_payment_is_still_for_a_person(rig):
    body = b'{"type":"topic_chargebacks_wh","data":{"id":"233","payment_id":81}}'
    secret = rig.values["BALLBOX_MERCADOPAGO_WEBHOOK_SECRET"]
    assert (await rig.post(signed("233", body, secret, "topic_chargebacks_wh"))).status_code == 200
    assert [(await the_decision(rig))["entity"]] == await found(rig, "81")


async def test_a_gateways_event_that_no_flow_knows_is_its_orders(shop, rig):
    paypal = rig.sandbox.gateway("paypal")
    capture = paypal.capture_of(await shop.buy("paypal"))
    await shop.hear(paypal.webhook("PAYMENT.REFUND.PENDING", {"id": "R-1", "custom_id": "o"}))
    assert await judge(rig) == []
    await shop.hear(
        paypal.webhook("PAYMENT.SALE.REVERSED", {"id": "R-2", "sale_id": capture["id"]})
    )
    assert (await the_decision(rig))["entity"] == "order:o"
    assert (await heard(rig, "o")).count("not acted on") == 2


@pytest.mark.parametrize(
    "heard",
    [
        Webhook(MOOLA_PATH, REFUND.body[:-9]),
        p2m("c", transaction_type="void"),
        webhook(FLUID_PATH, name="order_refunded", order={"id": "fluid-c"}),
    ],
)
async def test_any_webhook_about_money_going_back_stops_the_cart(rig, heard):
    await rig.receive(p2m("c", line("A")), ORDER)
    await rig.post(heard)
    await judge(rig)
    await rig.settle()
    assert booked(rig) == ([], False)


async def test_an_id_that_is_equal_by_chance_stops_no_cart(rig):
    await rig.receive(p2m("c", line("A")), ORDER)
    await rig.post(p2m("x", line("700100"), invoice_number="SHOP-2:x", transaction_type="refund"))
    order = {"id": "other", "customer": {"id": "fluid-c"}}
    await rig.post(webhook(FLUID_PATH, id=700100, name="order_refunded", order=order))
    await rig.settle()
    assert (booked(rig)[1], await judge(rig)) == (True, [])
