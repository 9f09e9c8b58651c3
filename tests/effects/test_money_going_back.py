"""Refunds, reversals and payouts: what the gateway's ledger says is what ours says."""

import pytest

from ops.sandbox.paypal import PayPal
from ops.sandbox.server import Fault
from paystream.errors import OperatorError
from tests.support.rig import until
from tests.support.shop import HELD, usd
from tests.support.wallet import is_sound, money, new_wallet, post

BY = {"operator": "sam", "reason": "seen at PayPal"}
PROXY_PAGE = "<html>Not Found</html>"


@pytest.fixture
def paypal(rig):
    return rig.sandbox[PayPal]


@pytest.fixture
async def wallet(rig):
    yield await new_wallet(rig, currency="USD")
    assert await is_sound(rig)


async def spend(rig, wallet, amount):
    other = await new_wallet(rig, owner="m-2", currency="USD")
    return await post(rig, "transfers", from_wallet=wallet, to_wallet=other, amount_minor=amount)


async def reasons(rig):
    return " ".join(review["reason"] for review in await rig.reviews())


async def test_our_own_refund_is_refused_once_the_wallet_has_spent_it(shop, rig, paypal, wallet):
    await shop.buy("paypal", wallet_id=wallet)
    assert (await spend(rig, wallet, 2000)).is_success
    refused = await shop.act("refunds")
    assert (refused.status_code, "insufficient funds" in refused.text) == (422, True)
    assert (await shop.act("refunds", amount_minor=500)).status_code == 200
    assert (len(paypal.records["refunds"]), await money(rig, wallet)) == (1, (0, 0))


async def test_a_refund_holds_its_money_until_paypal_fails_it(shop, rig, paypal, wallet):
    await shop.buy("paypal", wallet_id=wallet)
    paypal.refund_status = "PENDING"
    assert (await shop.act("refunds")).status_code == 202
    assert (await spend(rig, wallet, 1)).status_code == 422
    await shop.hear(paypal.fail_refund(*paypal.records["refunds"]))
    assert (await shop.refunds(), await money(rig, wallet)) == (["failed"], (2500, 2500))


async def test_a_refund_from_the_dashboard_is_booked_and_its_overdraft_shown(
    shop, rig, paypal, wallet
):
    reference = await shop.buy("paypal", wallet_id=wallet)
    await spend(rig, wallet, 2000)
    refund = paypal.give_back(paypal.capture_of(reference)["id"])
    await shop.hear(paypal.webhook("PAYMENT.CAPTURE.REFUNDED", refund))
    assert (await money(rig, wallet), wallet in await reasons(rig)) == ((-2000, -2000), True)
    await post(rig, f"wallets/{wallet}/credits", amount_minor=2000, reason="repaid")
    assert await rig.reviews() == []


@pytest.mark.parametrize(("is_returned", "left"), [(False, 7000), (True, 10000)])
async def test_a_partial_reversal_leaves_the_rest(shop, rig, paypal, wallet, is_returned, left):
    reference = await shop.buy("paypal", wallet_id=wallet, total_minor=10000)
    await shop.hear(*paypal.dispute(reference), reversal := paypal.reverse(reference, "30.00"))
    assert (await shop.order())["status"] == HELD
    await shop.act("override", to="completed", reversal_returned=is_returned, **BY)
    await shop.hear(reversal)
    assert (await shop.refunded(), await money(rig, wallet)) == (10000 - left, (left, left))
    assert (await shop.order())["status"] == "paid"


async def test_a_dispute_about_several_payments_holds_each(shop, paypal):
    references = [await shop.buy("paypal", order) for order in "abc"]
    await shop.hear(*paypal.dispute(*references[:2]))
    assert [(await shop.order(order))["status"] for order in "abc"] == [HELD, HELD, "paid"]


@pytest.mark.parametrize(
    "answer",
    [
        {"status": 404, "body": PROXY_PAGE},
        {"status": 400, "body": PROXY_PAGE},
        {"status": 403, "body": {"name": "NOT_AUTHORIZED"}},
        {"status": 422, "body": {"details": [{"issue": "REFUND_AMOUNT_EXCEEDED"}]}},
    ],
    ids=lambda it: str(it["status"]),
)
async def test_a_refused_resend_does_not_say_that_the_refund_was_not_made(
    shop, rig, paypal, answer
):
    await shop.buy("paypal")
    rig.set(PAYSTREAM_API_WAIT_SECONDS=0.01)
    paypal.faults = [Fault("refund", lose_reply=True, times=1), Fault("refund", **answer)]
    await post(rig, "orders/o/refunds", amount_minor=1000)
    await until(lambda: rig.sql("SELECT FROM effects WHERE kind = 'refund' AND lookups > 0"))
    assert (await post(rig, "orders/o/refunds", amount_minor=1000)).status_code == 429
    assert (await shop.refunds(), len(paypal.records["refunds"])) == (["requested"], 1)


async def test_a_refund_that_was_given_up_and_then_made_is_booked_and_shown(shop, rig, paypal):
    await shop.buy("paypal")
    paypal.refund_status = "PENDING"
    refund = (await shop.act("refunds", amount_minor=1000)).json()["id"]
    await shop.act(f"refunds/{refund}/end", status="failed", **BY)
    [made] = paypal.records["refunds"].values()
    made["status"] = "COMPLETED"
    await shop.hear(paypal.webhook("PAYMENT.CAPTURE.REFUNDED", made))
    assert (await shop.refunded(), await shop.refunds()) == (1000, ["done"])
    assert "recorded as failed, and then" in await reasons(rig)


async def start_payout(rig, wallet):
    """Returns its transaction's id."""
    await post(rig, f"wallets/{wallet}/credits", amount_minor=10000, reason="opening")
    payout = (await post(rig, "withdrawals", wallet_id=wallet, amount_minor=10000)).json()["id"]
    to = "paypal-email-pat@example.com"
    return (await post(rig, f"payments/{payout}/confirm", instrument_id=to)).json()[
        "transaction_id"
    ]


async def test_a_payout_cannot_be_given_up_while_its_resend_is_out(rig, paypal, wallet):
    transaction = await start_payout(rig, wallet)
    [effect] = await rig.effects("waiting")
    paypal.faults = [Fault("payout", status=503, times=1)]
    [call] = await rig.claim(effect["receiver"])
    await rig.report(call, await rig.perform(call))
    [resend] = await until(lambda: rig.claim(effect["receiver"]))

    with pytest.raises(OperatorError, match="sent again just now"):
        await rig.cancel(resend.key)
    notice = {"status": "failure", "by": "sam", "reason": "not at PayPal"}
    assert (await post(rig, f"payment-transactions/{transaction}/notices", **notice)).is_error
    await rig.report(resend, await rig.perform(resend))
    await rig.settle()
    assert (len(paypal.records["payouts"]), await money(rig, wallet)) == (1, (0, 0))


@pytest.mark.parametrize(("end", "left"), [("SUCCESS", 0), ("RETURNED", 10000)])
async def test_an_unclaimed_payout_ends_by_its_notification(shop, rig, paypal, wallet, end, left):
    paypal.payout_status = "UNCLAIMED"
    await start_payout(rig, wallet)
    await shop.rest()
    assert (await money(rig, wallet), len(paypal.calls_to("payout"))) == ((10000, 0), 1)
    await shop.hear(paypal.end_payout(*paypal.records["payouts"], end))
    assert await money(rig, wallet) == (left, left)


async def test_a_payout_that_succeeds_after_giving_up_is_booked_and_shown(
    shop, rig, paypal, wallet
):
    paypal.payout_status = "UNCLAIMED"
    await start_payout(rig, wallet)
    await shop.rest()
    [unknown] = await rig.effects("unknown")
    await rig.cancel(unknown["key"])
    await shop.rest()
    assert await money(rig, wallet) == (10000, 10000)
    await shop.hear(paypal.end_payout(*paypal.records["payouts"], "SUCCESS"))
    assert (await money(rig, wallet), "It is booked" in await reasons(rig)) == ((0, 0), True)


async def test_a_reversal_of_a_wallets_own_funding_debits_it_once(shop, rig, paypal, wallet):
    paypal.pay(reference := paypal.open({"amount": usd("100.00")})["id"])
    funding = (await post(rig, "fundings", wallet_id=wallet, amount_minor=10000)).json()["id"]
    await post(rig, f"payments/{funding}/confirm", instrument_id=f"paypal-order-{reference}")
    reversal = paypal.reverse(reference, "30.00")
    await shop.hear(reversal, reversal)
    assert (await money(rig, wallet), "lost 30.00" in await reasons(rig)) == ((7000, 7000), True)


async def test_a_payout_whose_answer_was_lost_is_known_by_our_own_id(shop, rig, paypal, wallet):
    paypal.faults = [Fault("payout", status=500, acts=True)]
    await start_payout(rig, wallet)
    await rig.cancel(await rig.stuck())
    await shop.hear(paypal.end_payout(*paypal.records["payouts"], "SUCCESS"))
    assert (await money(rig, wallet), "It is booked" in await reasons(rig)) == ((0, 0), True)


@pytest.mark.parametrize("first", ["nothing", "resolved", "given up"])
async def test_a_reversal_finds_a_funding_whose_answer_was_lost(shop, rig, paypal, wallet, first):
    paypal.pay(reference := paypal.open({"amount": usd("100.00")})["id"])
    paypal.faults = [Fault("collect", status=500, acts=True)]
    funding = (await post(rig, "fundings", wallet_id=wallet, amount_minor=10000)).json()["id"]
    instrument = f"paypal-order-{reference}"
    await post(rig, f"payments/{funding}/confirm", mode="async", instrument_id=instrument)
    key = await rig.stuck()
    if first != "nothing":
        await (rig.resolve(key, True) if first == "resolved" else rig.cancel(key))
    await shop.hear(paypal.reverse(reference, "30.00"))
    assert await money(rig, wallet) == (7000, 7000)


async def test_somebody_elses_refund_does_not_end_ours(shop, rig, paypal, wallet):
    reference = await shop.buy("paypal", wallet_id=wallet)
    paypal.refund_status = "PENDING"
    await shop.act("refunds", amount_minor=1000)
    [ours], paypal.refund_status = paypal.records["refunds"], "COMPLETED"
    other = paypal.give_back(paypal.capture_of(reference)["id"], usd("12.00"))
    await shop.hear(paypal.webhook("PAYMENT.CAPTURE.REFUNDED", other))
    assert (await shop.refunds(), await money(rig, wallet)) == (["accepted"], (1300, 300))
    await shop.hear(paypal.fail_refund(ours))
    assert (await shop.refunds(), await money(rig, wallet)) == (["failed"], (1300, 1300))


def refusal(issue, status):
    return Fault("refund", status=status, body={"name": "REFUSED", "details": [{"issue": issue}]})


def dashboard_refund(paypal, reference, *amount):
    refund = paypal.give_back(paypal.capture_of(reference)["id"], *amount)
    return paypal.webhook("PAYMENT.CAPTURE.REFUNDED", refund)


async def test_a_refund_made_by_hand_is_not_the_one_that_paypal_refused(shop, rig, paypal):
    reference = await shop.buy("paypal")
    paypal.faults = [refusal("PERMISSION_DENIED", 403)]
    await shop.act("refunds")
    await shop.hear(dashboard_refund(paypal, reference))
    assert (await shop.refunded(), await shop.refunds()) == (2500, ["failed"])
    assert await rig.reviews() == []


@pytest.mark.parametrize("is_order_gone", [False, True])
async def test_a_refund_that_a_person_booked_hides_no_later_one(
    shop, rig, paypal, wallet, is_order_gone
):
    reference = await shop.buy("paypal", wallet_id=wallet, total_minor=10000)
    rig.set(PAYSTREAM_API_WAIT_SECONDS=0.01)
    paypal.faults = [Fault("refund", lose_reply=True, times=1), refusal("REFUND_NOT_ALLOWED", 422)]
    await post(rig, "orders/o/refunds", amount_minor=3000)
    await rig.resolve(await rig.stuck(), True)
    await shop.rest()
    paypal.expired.update([reference] * is_order_gone)
    await shop.hear(dashboard_refund(paypal, reference, usd("20.00")))
    if is_order_gone:
        assert "3000 was booked as refunded by hand" in await reasons(rig)
    else:
        assert (await money(rig, wallet), await reasons(rig)) == ((5000, 5000), "")


def won(paypal, reference):
    capture = paypal.capture_of(reference)["id"]
    case = {
        "dispute_id": f"PP-D-{capture}",
        "disputed_transactions": [{"seller_transaction_id": capture}],
        "dispute_outcome": {"outcome_code": "RESOLVED_SELLER_FAVOUR"},
    }
    return paypal.webhook("CUSTOMER.DISPUTE.RESOLVED", case)


@pytest.mark.parametrize("taken", ["10.00", "25.00"])
async def test_a_reversal_that_comes_back_on_appeal_is_held_again(shop, rig, paypal, wallet, taken):
    reference = await shop.buy("paypal", wallet_id=wallet)
    await shop.hear(*paypal.dispute(reference), paypal.reverse(reference, taken))
    await shop.act("override", to="completed", **BY)
    await shop.hear(won(paypal, reference))
    assert (await shop.state())[0] == HELD
    await shop.act("override", to="completed", reversal_returned=True, **BY)
    await shop.hear(won(paypal, reference))
    assert ((await shop.state())[0], await money(rig, wallet)) == ("paid", (2500, 2500))


async def test_money_that_comes_back_to_a_funding_is_shown(shop, rig, paypal, wallet):
    paypal.pay(reference := paypal.open({"amount": usd("100.00")})["id"])
    funding = (await post(rig, "fundings", wallet_id=wallet, amount_minor=10000)).json()["id"]
    await post(rig, f"payments/{funding}/confirm", instrument_id=f"paypal-order-{reference}")
    await shop.hear(dashboard_refund(paypal, reference, usd("10.00")))
    await shop.hear(paypal.fail_refund(*paypal.records["refunds"]), won(paypal, reference))
    assert "which has failed" in await reasons(rig) and "won its dispute" in await reasons(rig)
