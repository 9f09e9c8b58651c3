"""An order is posted only while its lines cover it, and nothing has taken them back."""

from decimal import Decimal

import pytest

from ops.sandbox.webhooks import ADDRESS, card, card_line, checkout, line, p2m, synced
from paystream.operating.stories import find_story
from tests.support.carts import announced, booked, costing

ORDER = synced("c", 700100)


@pytest.mark.parametrize(
    "rest",
    [
        [card_line("B", "190.00", "Declined")],
        [line("B", "190.00") | {"currency": "CAD", "status": "Declined"}],
        [],
    ],
)
async def test_a_part_payment_is_saved_and_its_order_is_not_posted(rig, rest):
    await rig.settle(p2m("c", line("A", "10.00"), *rest), costing("200.00"))
    assert booked(rig) == (["10.00"], False)
    [review] = await rig.reviews()
    assert "is for 200.00 USD, and Moola's lines pay 10.00" in review["reason"]


async def test_a_cancelled_rest_is_not_saved_and_pays_nothing(rig):
    lines = line("A", "10.00"), line("B", "190.00", "Cancelled")
    await rig.settle(p2m("c", *lines), costing("200.00"))
    await rig.decide("unpaid")
    await rig.settle()
    assert booked(rig) == (["10.00"], False)
    [review] = await rig.reviews()
    assert "is for 200.00 USD, and Moola's lines pay 10.00" in review["reason"]


@pytest.mark.parametrize(("choice", "is_posted"), [("post", True), ("leave", False)])
async def test_a_person_decides_on_a_shortfall(rig, choice, is_posted):
    await rig.settle(p2m("c", line("A", "199.99")), costing("200.00"))
    await rig.decide(choice)
    await rig.settle()
    assert booked(rig) == (["199.99"], is_posted)


async def test_the_rest_of_the_money_posts_it_and_withdraws_the_review(rig):
    await rig.settle(p2m("c", line("A", "10.00"), line("B", "190", "Declined")), costing("200"))
    await rig.settle(p2m("c", line("C", "190.00")))
    assert (booked(rig), await rig.reviews()) == ((["10.00", "190.00"], True), [])


@pytest.mark.parametrize(
    ("order", "is_posted"),
    [
        (ORDER, True),
        (costing("10.00"), True),
        (costing("9.00"), True),
        (costing("200.00", order_total_after_points_redemption="10.00"), True),
        (costing("10.00", "EUR"), False),
        (costing("ten"), False),
    ],
    ids=["no total", "exact", "overpaid", "points", "other currency", "unreadable"],
)
async def test_which_total_counts(rig, order, is_posted):
    await rig.settle(p2m("c", line("A", "10.00"), line("B", "190.00", "Declined")), order)
    assert (booked(rig), bool(await rig.reviews())) == ((["10.00"], is_posted), not is_posted)


async def test_a_line_without_a_currency_takes_the_orders(rig):
    bare = line("A", "150000.00") | {"currency": None}
    await rig.settle(p2m("c", bare), costing("150000", "KRW"))
    assert (await announced(rig), booked(rig)[1]) == ([("completed", 150000, "KRW")], True)


@pytest.mark.parametrize("word", ["Declined", "Failed", "Refunded", "Chargeback", "voided"])
async def test_a_contradiction_before_the_save_holds_the_cart(rig, word):
    await rig.settle(p2m("c", line("A"), line("B")), p2m("c", line("A", status=word)), ORDER)
    assert (rig.bydesign.calls, await announced(rig)) == ([], [])
    [review] = await rig.reviews()
    assert f"SUCCESS and also {word.upper()} of line A" in review["reason"]


@pytest.mark.parametrize(
    ("choice", "saved"), [("paid", (["60.00"], True)), ("unpaid", ([], False))]
)
async def test_an_amount_stays_with_its_word_and_a_person_picks_the_word(rig, choice, saved):
    words = p2m("c", line("A", "60.00")), p2m("c", line("A", "100.00", "Declined"))
    await rig.settle(*words, ORDER)
    await rig.decide(choice)
    await rig.settle(*words)
    assert (booked(rig), await rig.reviews()) == (saved, [])


async def test_a_contradiction_after_the_save_stops_the_post(rig):
    await rig.receive(p2m("c", line("A")), ORDER)
    [save] = await rig.claim()
    await rig.report(save, await rig.perform(save))
    await rig.settle(p2m("c", line("A", status="Refunded")))
    assert booked(rig) == (["64.50"], False)
    await rig.decide("unpaid")
    await rig.settle()
    assert booked(rig) == (["64.50"], False)
    assert await announced(rig) == [("completed", 6450, "USD"), ("refunded", 6450, "USD")]


async def test_a_contradiction_after_the_post_is_a_review(rig):
    await rig.settle(p2m("c", line("A")), ORDER)
    await rig.settle(p2m("c", line("A", status="Declined")))
    [review] = await rig.reviews()
    assert "stop the order in ByDesign" in review["reason"]


@pytest.mark.parametrize("words", [("Success", "Pending"), ("Declined", "Success")])
async def test_a_late_pending_or_a_second_try_is_no_contradiction(rig, words):
    said = [line("A", "60.00" if it == "Success" else "100.00", it) for it in words]
    await rig.settle(*(p2m("c", it) for it in said), ORDER)
    assert (booked(rig), await rig.reviews()) == ((["60.00"], True), [])


@pytest.mark.parametrize("date", ["0", "02/03/2026", {"at": 1}])
async def test_an_unreadable_date_is_missing_and_noted(rig, date):
    await rig.settle(p2m("c", line("A"), completed_at=date), ORDER)
    assert rig.bydesign.saves[0]["PaymentDate"].startswith("2026-03-02T12:0")
    story = str(await find_story(rig.services, "cart:c"))
    assert "taken as missing: completed_at" in story


async def test_one_card_and_one_card_line_belong_together(rig):
    await rig.settle(p2m("c", card_line("A")), card("c", "LOAD-6", "0420", expiry_date="?"), ORDER)
    [save] = rig.bydesign.saves
    assert (save["Last4CCNumber"], save.get("ExpirationDateMMYY")) == ("0420", None)


async def test_one_card_is_not_guessed_onto_two_card_lines(rig):
    rig.set(PAYSTREAM_CARD_WAIT_SECONDS=0.01)
    await rig.settle(p2m("c", card_line("A"), card_line("B")), card("c", "LOAD-6"), ORDER)
    assert [save.get("Last4CCNumber") for save in rig.bydesign.saves] == [None, None]


async def test_the_name_on_the_order_is_the_last_resort(rig):
    order = synced("c", 1, ship_to=ADDRESS | {"name": None}, first_name="Ida", last_name="Ex")
    await rig.settle(p2m("c", line("A"), from_account_name=None), order)
    [save] = rig.bydesign.saves
    assert (save["CardHolderName"], save["Amount"]) == ("Ida Ex", Decimal("64.50"))


async def test_a_pending_line_that_is_cancelled_leaves_a_shortfall(rig):
    lines = line("A", "100.00"), line("B", "100.00", "Pending")
    await rig.settle(p2m("c", *lines), costing("200.00"))
    assert await rig.reviews() == []
    await rig.settle(p2m("c", line("B", "100.00", "Cancelled")))
    await rig.decide("unpaid")
    assert any("Moola's lines pay 100.00" in review["reason"] for review in await rig.reviews())


async def test_a_failed_line_without_an_amount_does_not_hold_a_paid_order(rig):
    await rig.settle(p2m("c", line("A", None, "Failed"), line("B")), costing("64.50"))
    assert booked(rig) == (["64.50"], True)


async def test_an_older_total_does_not_stand_in_for_one_that_cannot_be_read(rig):
    older = checkout("c", "fluid-c", amount="10.00", currency_code="USD")
    await rig.settle(older, costing("1,200.00"), p2m("c", line("A", "10.00")))
    assert booked(rig) == (["10.00"], False)
    [review] = await rig.reviews()
    assert "a total that cannot be read" in review["reason"]
