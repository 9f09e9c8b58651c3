"""Money that comes after we gave up, and with no notice, is found in every flow."""

import pytest

from ops.sandbox.mercadopago import MercadoPago
from ops.sandbox.server import Fault
from paystream.billing.run import plan_run
from paystream.errors import OperatorError
from paystream.operating.desk import Desk
from tests.support.billing import PERIOD, charged, eligible_user, register, reported
from tests.support.judge import AT_ONCE, dispositions, judge, judged_until, the_decision
from tests.support.rig import DECISION, until
from tests.support.shop import PAID
from tests.support.vending import Stand, sale
from tests.support.wallet import money, new_wallet, post


async def comes_to(rig, read, expected):
    async def is_so(_rows):
        return await read() == expected

    await judged_until(rig, is_so)


@pytest.mark.parametrize("provider", ["mpesa", "pesapal"])
async def test_an_attempt_that_failed_and_was_then_paid_unannounced(shop, rig, provider):
    gateway, reference = rig.sandbox.gateway(provider), await shop.open(provider)
    await shop.hear(*gateway.decline(reference))
    assert (await judge(rig), await dispositions(rig, "o")) == ([], ["waiting"])
    gateway.pay(reference)
    await comes_to(rig, shop.state, PAID)


async def test_a_last_look_never_captures(shop, rig):
    paypal, reference = rig.sandbox.gateway("paypal"), await shop.open("paypal")
    paypal.pay(reference)
    await rig.sql("UPDATE order_payments SET status = 'failed'")
    looked = "SELECT FROM effects WHERE kind = 'last-look' AND state = 'done'"
    await judged_until(rig, lambda _: rig.sql(looked))
    assert paypal.calls_to("collect") == []


@pytest.mark.parametrize(("later", "ends"), [("FAILED", "failed"), ("COMPLETED", "done")])
async def test_a_pending_refund_is_asked_about_until_it_ends(shop, rig, later, ends):
    paypal = rig.sandbox.gateway("paypal")
    await shop.buy("paypal")
    paypal.refund_status = "PENDING"
    await shop.act("refunds", amount_minor=1000)
    next(iter(paypal.records["refunds"].values()))["status"] = later
    await comes_to(rig, shop.refunds, [ends])
    assert (await shop.act("refunds", amount_minor=500)).status_code == 202


async def test_a_refund_that_never_ends_is_overdue_and_cash_on_delivery_is_not(shop, rig):
    rig.set(PAYSTREAM_OVERDUE_SECONDS=AT_ONCE)
    await shop.create("cash")
    await shop.call("cod/init", "cash")
    await shop.open("pesapal", "left")
    await shop.buy("pesapal")
    await shop.act("refunds", amount_minor=1000)
    row = await the_decision(rig)
    assert (row["entity"], row["amount_minor"], "/end" in row["advice"]) == ("order:o", 1000, True)
    await shop.age("15 days")
    await judged_until(rig, lambda rows: {it["entity"] for it in rows} == {"order:o", "order:cash"})


async def test_a_status_that_we_do_not_know_is_for_a_person_paid_or_not(shop, rig):
    pesapal = rig.sandbox.gateway("pesapal")
    for reference in (await shop.buy("pesapal"), await shop.open("pesapal", "unpaid")):
        pesapal.orders[reference]["status_code"] = 7
        await rig.post(pesapal.notices(reference)[0])
    await judged_until(rig, lambda rows: len(rows) == 2)
    assert await dispositions(rig, "o") == await dispositions(rig, "unpaid") == ["needs a person"]


async def test_a_notification_that_cannot_be_asked_about_is_overdue(rig):
    rig.set(PAYSTREAM_OVERDUE_SECONDS=AT_ONCE)
    paypal = rig.sandbox.gateway("paypal")
    await rig.post(paypal.webhook("PAYMENT.CAPTURE.COMPLETED", {"id": "CAP-1"}))
    assert (await the_decision(rig))["entity"] == "attempt:paypal:CAP-1"


async def test_a_sale_that_ended_and_was_then_paid_unannounced(rig):
    rig.set(VENDING_POLL_SECONDS=600)
    stand, provider = Stand(rig), rig.sandbox[MercadoPago]
    async with rig.runner():
        order_id = await stand.open(await stand.machine())
        await stand.hear(*provider.decline(order_id))
        assert await dispositions(rig, sale(1)) == ["waiting"]
        provider.orders[order_id]["status"] = "processed"
        await comes_to(rig, stand.events, [("completed", 435000)])
        await stand.hurry("last-look")
    assert "no dispense result" in (await the_decision(rig))["reason"]


async def given_up(rig):
    """Cardcom makes it, the worker dies before it reports, and a person cancels it."""
    [claimed] = await rig.claim("cardcom") or await rig.claim("cardcom-payments")
    await rig.perform(claimed)
    await rig.sql("UPDATE effects SET due_at = now() WHERE state = 'in_flight'")
    await rig.cancel(claimed.key)


async def test_a_charge_that_was_given_up_and_made(rig):
    await eligible_user(rig)
    await plan_run(rig.services, PERIOD)
    await given_up(rig)
    async with rig.runner():
        assert "was cancelled, and then" in (await the_decision(rig))["reason"]
        await until(rig.is_quiet)
    assert (charged(rig), reported(rig)) == (["64.90"], [1, 0])


async def test_a_funding_that_was_given_up_and_made(rig):
    await register(rig, "m-1")
    wallet = await new_wallet(rig)
    funding = (await post(rig, "fundings", wallet_id=wallet, amount_minor=1000)).json()["id"]
    await post(rig, f"payments/{funding}/confirm", instrument_id="cardcom-1", mode="async")
    await given_up(rig)
    async with rig.runner():
        await comes_to(rig, lambda: money(rig, wallet), (1000, 1000))
    assert (await the_decision(rig))["about"] == f"wallet-payment:{funding}"


async def test_a_reservation_that_is_never_captured_is_overdue_after_a_week(rig):
    await register(rig, "m-1")
    terms = {"wallet_id": await new_wallet(rig), "amount_minor": 1000, "operation": "preauthorize"}
    held = (await post(rig, "fundings", **terms)).json()["id"]
    await post(rig, f"payments/{held}/confirm", instrument_id="cardcom-1", mode="async")
    await rig.settle()
    rig.set(PAYSTREAM_OVERDUE_SECONDS=AT_ONCE)
    assert (await judge(rig), await dispositions(rig, held)) == ([], ["waiting"])
    await rig.sql("UPDATE payment_transactions SET created_at = now() - interval '8 days'")
    assert (await the_decision(rig))["waits_for"] == "a capture or a reversal"
    await post(rig, f"payments/{held}/reverse", mode="async")
    await rig.settle()
    await judged_until(rig, lambda rows: not rows)


async def test_a_last_look_with_no_clear_answer_is_for_a_person(rig):
    await eligible_user(rig)
    await plan_run(rig.services, PERIOD)
    await given_up(rig)
    rig.cardcom.faults = [Fault("find", status=200, body={"ResponseCode": 4711})]
    await rig.sql("UPDATE charges SET settled_at = now() - interval '2 days'")
    async with rig.runner():
        await judge(rig)
        await until(rig.is_quiet)
    await rig.sql("UPDATE open_payments SET look_at = now()")
    assert (await the_decision(rig))["waits_for"] == "a last look at Cardcom"


async def test_a_charge_cannot_be_handled_while_its_call_could_go_out(rig):
    rig.set(PAYSTREAM_OVERDUE_SECONDS=AT_ONCE)
    await eligible_user(rig)
    await plan_run(rig.services, PERIOD)
    with pytest.raises(OperatorError, match="could still be sent"):
        await Desk(rig.services, DECISION).decide((await the_decision(rig))["id"], "handled")


@pytest.mark.parametrize("is_ended", [False, True])
async def test_a_refund_that_a_person_gave_up_on_is_still_asked_about(shop, rig, is_ended):
    rig.set(PAYSTREAM_OVERDUE_SECONDS=AT_ONCE)
    paypal = rig.sandbox.gateway("paypal")
    await shop.buy("paypal")
    paypal.refund_status = "PENDING"
    refund = (await shop.act("refunds", amount_minor=1000)).json()["id"]
    await the_decision(rig)
    await rig.decide("handled")
    if is_ended:
        await shop.act(f"refunds/{refund}/end", status="failed", operator="sam", reason="not seen")
    next(iter(paypal.records["refunds"].values()))["status"] = "COMPLETED"
    await comes_to(rig, shop.refunded, 1000)


async def test_a_later_refund_does_not_pass_for_one_that_was_given_up(shop, rig):
    reference = await shop.buy("pesapal")
    whole = (await shop.act("refunds")).json()["id"]
    await shop.act(f"refunds/{whole}/end", status="failed", operator="sam", reason="not approved")
    del rig.sandbox.gateway("pesapal").orders[reference]["refund"]  # so that it takes another
    await shop.act("refunds", amount_minor=500)
    await shop.hear(*rig.sandbox.gateway("pesapal").dispute(reference))
    looked = "SELECT FROM effects WHERE kind = 'last-look' AND state = 'done'"
    await judged_until(rig, lambda _: rig.sql(looked))
    assert await shop.refunded() == 500
