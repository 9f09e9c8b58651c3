"""The life of a cart, through PostgreSQL, the runner and HTTP."""

import asyncio
from decimal import Decimal

import pytest

from ops.sandbox.server import Fault
from ops.sandbox.webhooks import card, card_line, checkout, line, p2m, synced
from paystream.carts.fold import fold_cart, fold_order
from paystream.carts.store import CartPlanner
from paystream.effects.model import Refused
from paystream.errors import OperatorError
from paystream.kafka.record import Record
from paystream.operating import dead_letters
from schemas.events import FluidOrder
from schemas.topics import FLUID_ORDERS
from tests.support.events import event
from tests.support.rig import DECISION, until

ORDER = synced("c", 700100)
REFUSAL = {"Result": {"IsSuccessful": False, "Message": "Order is locked", "ID": 5}}


async def payment_events(rig):
    return [(e.kind, e.payment_id, e.amount_minor) for e in await rig.outbox("payments.events")]


async def test_one_save_a_line_and_then_the_post(rig):
    await rig.settle(p2m("c", line("A", "10.00"), line("B", "0.05")), ORDER)
    assert [name for name, _ in rig.bydesign.calls] == ["save", "save", "post"]
    assert [save["Amount"] for save in rig.bydesign.saves] == [Decimal("10.00"), Decimal("0.05")]
    story = await rig.story()
    assert (story["status"], story["waiting_for"]) == ("recorded", [])
    assert await payment_events(rig) == [("completed", "A", 1000), ("completed", "B", 5)]


async def test_a_resend_after_recorded_changes_nothing(rig):
    await rig.settle(p2m("c", line("A")), ORDER)
    await rig.settle(p2m("c", line("A")), p2m("c", line("A"), from_account_name="New"), ORDER)
    assert (len(rig.bydesign.calls), await rig.reviews()) == (2, [])
    assert len(await payment_events(rig)) == 1


async def test_webhooks_at_the_same_instant_with_two_runners(rig):
    carts = [(p2m(f"c{n}", line(f"A{n}"), line(f"B{n}")), synced(f"c{n}", n)) for n in range(1, 21)]
    async with rig.runner(), rig.runner():
        await asyncio.gather(*(rig.receive(webhook) for cart in carts for webhook in cart * 2))
        await until(rig.is_quiet)
    assert len(rig.saved) == len(set(rig.saved)) == 40
    assert len(rig.bydesign.calls_to("post")) == len(rig.bydesign.posted) == 20


async def test_a_late_pending_does_not_undo_success(rig):
    await rig.settle(p2m("c", line("A")), p2m("c", line("A", status="Pending")), ORDER)
    assert [save["PaymentStatusTypeID"] for save in rig.bydesign.saves] == [1]


async def test_a_line_declined_before_recording_gets_no_save(rig):
    pending, declined = line("A", status="Pending"), line("A", status="Declined")
    await rig.settle(ORDER, p2m("c", pending, line("B")), p2m("c", declined))
    assert (rig.saved, list(rig.bydesign.posted)) == (["B"], [700100])
    assert await payment_events(rig) == [("failed", "A", 6450), ("completed", "B", 6450)]


@pytest.mark.parametrize(
    ("kyc", "status"),
    [("REVIEW", "kyc_pending"), ("DECLINE", "kyc_declined"), (None, "pending"), ("ODD", "pending")],
)
async def test_nothing_is_saved_until_kyc_approves(rig, kyc, status):
    await rig.settle(p2m("c", line("A"), kyc=kyc), ORDER)
    story = await rig.story()
    assert (story["status"], rig.saved) == (status, [])
    assert "KYC approval" in story["waiting_for"][0]
    await rig.settle(p2m("c", kyc="APPROVE"))
    assert rig.saved == ["A"]


async def test_an_unsent_save_follows_the_cart(rig):
    await rig.settle(p2m("c", card_line("A")), ORDER, p2m("c", kyc="DECLINE"))
    assert [effect["state"] for effect in await rig.effects("waiting", "cancelled")] == [
        "cancelled"
    ]
    await rig.settle(p2m("c", card_line("A", "70.00")), card("c", "A"))
    assert [save["Amount"] for save in rig.bydesign.saves] == [70]


async def test_a_decline_during_a_call_that_is_then_refused_stops_the_retry(rig):
    await rig.receive(p2m("c", line("A")), ORDER)
    [claimed] = await rig.claim()
    await rig.receive(p2m("c", kyc="DECLINE"))
    assert await rig.status() == "recording"
    await rig.report(claimed, Refused("locked"))
    await rig.settle()
    assert (rig.saved, await rig.status()) == ([], "kyc_declined")


async def test_known_values_survive_webhooks_that_lack_them(rig):
    bare_order = synced("c", None, ship_to=None)
    await rig.settle(ORDER, bare_order, p2m("c"), p2m("c", line("A"), kyc=None))
    [save] = rig.bydesign.saves
    assert (save["OrderID"], save["Address1"]) == (700100, "1 Sample Way")


async def test_each_card_line_gets_its_own_card(rig):
    cards = card("c", "A", "1111", expiry_date="1/30"), card("c", "B", "2222")
    await rig.settle(*cards, p2m("c", card_line("A"), card_line("B")), ORDER)
    assert [
        (save["Last4CCNumber"], save["ExpirationDateMMYY"], save["PaymentToken"][-4:])
        for save in rig.bydesign.saves
    ] == [("1111", "0130", "1111"), ("2222", "0331", "2222")]


async def test_a_card_line_waits_for_its_details_and_delays_no_other(rig):
    await rig.settle(p2m("c", card_line("A"), line("B")), ORDER)
    story = await rig.story()
    assert (story["status"], rig.saved) == ("matched", ["B"])
    assert "card details for line A" in story["waiting_for"][0]
    await rig.settle(card("c", "A"))
    assert rig.bydesign.saves[1]["Last4CCNumber"] == "4242"


async def test_after_the_wait_it_is_saved_without_them(rig):
    rig.set(PAYSTREAM_CARD_WAIT_SECONDS=0.1)
    await rig.settle(p2m("c", card_line("A")), ORDER)
    await rig.settle(card("c", "A"))
    assert ([save["Last4CCNumber"] for save in rig.bydesign.saves], await rig.reviews()) == (
        [None],
        [],
    )


async def test_an_order_id_from_checkout_waits_for_the_address(rig):
    await rig.settle(p2m("c", line("A")), checkout("c", 9, external_id="700100"))
    assert rig.bydesign.calls == []
    await rig.settle(ORDER)
    assert rig.saved == ["A"]


async def test_only_the_refused_line_is_retried(rig):
    rig.bydesign.faults = [Fault("save", '"A"', times=2, status=200, body=REFUSAL)]
    await rig.settle(p2m("c", line("A"), line("B")), ORDER)
    assert [len(rig.bydesign.calls_to("save", f'"{it}"')) for it in "AB"] == [3, 1]
    assert (sorted(rig.saved), await rig.status()) == (["A", "B"], "recorded")


async def test_five_refusals_make_a_dead_letter_and_a_redrive_reuses_the_key(rig):
    rig.bydesign.faults = [Fault("save", status=200, body=REFUSAL)]
    await rig.settle(p2m("c", line("A")), ORDER)
    rig.bydesign.faults = []
    await rig.settle(p2m("c", line("A", "70.00")))
    story = await rig.story()
    assert (story["status"], story["attempts"], len(rig.bydesign.calls)) == ("failed", 5, 5)

    [letter] = await rig.outbox("bydesign.dlq")
    assert (letter.topic, letter.partition, letter.offset) == ("moola.carts", 1, 7)
    assert (letter.attempts, letter.effect_key) == (5, "bydesign:save:700100:A")
    assert letter.reason.endswith("Order is locked")
    assert letter.payload.decode() == rig.bydesign.calls[0][1].body

    await dead_letters.redrive(rig.services, letter.id, DECISION)
    await rig.settle()
    assert ([save["Amount"] for save in rig.bydesign.saves], await rig.status()) == (
        [70],
        "recorded",
    )
    with pytest.raises(OperatorError, match="already redriven"):
        await dead_letters.redrive(rig.services, letter.id, DECISION)


@pytest.mark.parametrize("status", [400, 500])
async def test_a_failed_post_is_retried_alone(rig, status):
    rig.bydesign.faults = [Fault("post", times=2, status=status)]
    await rig.settle(p2m("c", line("A")), ORDER)
    assert [name for name, _ in rig.bydesign.calls] == ["save", "post", "post", "post"]
    assert (await rig.story())["post"]["state"] == "done"


@pytest.mark.parametrize(
    "other",
    [
        line("B", kind="LOAD_FUNDS_VIA_CASH"),
        line("B", status="Pending"),
        line("B", status="Failed"),
    ],
)
async def test_cash_or_an_unpaid_line_leaves_the_order_unposted(rig, other):
    await rig.settle(p2m("c", line("A"), other), ORDER)
    assert (rig.saved, rig.bydesign.posted, await rig.status()) == (["A", "B"], {}, "recorded")


async def test_a_promise_that_comes_good_goes_to_an_operator(rig):
    await rig.settle(p2m("c", line("A", status="Pending")), ORDER)
    await rig.settle(p2m("c", line("A")))
    [review] = await rig.reviews()
    assert "saved as 64.50 promised, and Moola now says 64.50 paid" in review["reason"]
    assert (rig.saved, rig.bydesign.posted, await payment_events(rig)) == (["A"], {}, [])

    await rig.decide("corrected")
    await rig.settle()
    assert (rig.saved, list(rig.bydesign.posted)) == (["A"], [700100])
    assert await payment_events(rig) == [("completed", "A", 6450)]


@pytest.mark.parametrize(("choice", "saved"), [("save", ["A", "B"]), ("leave", ["A"])])
async def test_a_line_after_recorded_goes_to_an_operator(rig, choice, saved):
    await rig.settle(p2m("c", line("A")), ORDER)
    await rig.settle(p2m("c", line("B")))
    assert (rig.saved, await rig.status()) == (["A"], "recorded")
    await rig.decide(choice)
    await rig.settle(p2m("c", line("A"), line("B")))
    assert (rig.saved, await rig.reviews(), len(rig.bydesign.calls_to("post"))) == (saved, [], 1)


@pytest.mark.parametrize("late", [p2m("c", kyc="DECLINE"), p2m("c", line("A", "99.00"))])
async def test_a_change_after_the_save_is_shown_and_not_sent(rig, late):
    await rig.settle(p2m("c", line("A")), ORDER)
    await rig.settle(late)
    assert (len(await rig.reviews()), rig.saved, await rig.status()) == (1, ["A"], "recorded")


async def test_two_order_ids_hold_the_cart_until_one_is_chosen(rig):
    await rig.settle(ORDER, synced("c", 700200), p2m("c", line("A")))
    story = await rig.story()
    assert (story["status"], rig.saved) == ("pending", [])
    assert "700100, 700200" in story["waiting_for"][0]
    await rig.decide("700200")
    await rig.settle()
    assert [save["OrderID"] for save in rig.bydesign.saves] == [700200]


async def test_a_second_order_id_never_gets_a_second_set_of_saves(rig):
    await rig.settle(ORDER, p2m("c", line("A")))
    await rig.settle(synced("c", 700200))
    with pytest.raises(OperatorError, match=r"choose one of: 700100$"):
        await rig.decide("700200")
    await rig.decide("700100")
    await rig.settle()
    assert (len(rig.bydesign.calls), await rig.status()) == (2, "recorded")


async def test_two_carts_with_one_order_and_line_get_one_save_and_a_review(rig):
    await rig.settle(ORDER, p2m("c", line("A")), synced("twin", 700100), p2m("twin", line("A")))
    [review] = await rig.reviews()
    assert (rig.saved, review["entity"]) == (["A"], "cart:twin")


@pytest.mark.parametrize(
    ("seen", "reminders"),
    [
        ("events link link whole", 1),
        ("link cart events whole", 1),
        ("whole events whole", 1),
        ("events whole link", 0),
        ("link cart link whole", 0),
        ("events events", 0),
    ],
)
async def test_the_join_is_told_of_an_order_of_which_it_holds_only_half(rig, seen, reminders):
    rows = {"events": fold_order("F", [event(synced(None, 700100, id="F"))])}
    rows["link"] = FluidOrder(fluid_order_id="F", cart_tokens=("c",), updated_at=0)
    rows["whole"] = whole = fold_order("F", rows.values())
    for offset, name in enumerate(seen.split()):
        if name == "cart":
            await rig.receive(checkout("c", "F"))
        else:
            await rig.consume(Record(FLUID_ORDERS, 0, offset, 0, b"F", b""), rows[name])
    assert await rig.outbox("fluid.order-links") == [whole] * reminders


@pytest.mark.parametrize(
    ("choice", "expected"),
    [({}, ["a", "b"]), ({"is_followed": lambda row: row.cart.cart_token == "b"}, ["b"])],
    ids=["by default", "if it chooses"],
)
async def test_a_follower_hears_once_of_the_carts_that_changed(rig, choice, expected):
    heard = []

    async def follower(_session, tokens):
        heard.extend(tokens)

    planner = CartPlanner(rig.settings, follower, **choice)
    carts = [(fold_cart(token, [event(p2m(token, line("A")))]), None) for token in "ab"]
    for _ in range(2):
        await rig.database.atomically(lambda session: planner.receive(session, carts))
    assert sorted(heard) == expected
