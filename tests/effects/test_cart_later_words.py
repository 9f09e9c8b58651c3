"""What comes late, early or twice: after a ruling, ahead of the join, or during a resend."""

import pytest

from ops.sandbox.webhooks import checkout, line, p2m, synced
from paystream.effects.model import Done, Unknown
from tests.support.carts import announced, booked, costing, hear_early
from tests.support.rig import until

LATER = "1772459900000"


@pytest.mark.parametrize(
    "unread",
    [
        [synced("c", 700200)],
        [costing("200.00", updated_at="2026-03-03T00:00:00Z")],
        [p2m("c", line("A", "6.45"))],
        [p2m("c", kyc="DECLINE")],
        [checkout("c", "fluid-c"), synced(None, 700200, id="fluid-c")],
    ],
    ids=["second order", "total", "amount", "kyc", "second order without a token"],
)
async def test_what_the_sink_has_not_read_yet_stops_the_post(rig, unread):
    read = p2m("c", line("A")), costing("64.50")
    await hear_early(rig, *read, *unread)
    await rig.settle(*read)
    assert not rig.bydesign.posted


async def test_the_short_way_starts_no_call_and_holds_none_up(rig):
    log = p2m("c", line("A")), costing("64.50")
    await hear_early(rig, *log)
    await rig.settle()
    assert rig.bydesign.calls == []
    await rig.settle(*log)
    assert booked(rig) == (["64.50"], True)


@pytest.mark.parametrize("dies_in", ["call", "resend"])
async def test_a_post_is_not_resent_after_a_veto(rig, dies_in):
    await rig.receive(p2m("c", line("A")), synced("c", 700100))
    await rig.report(*await rig.claim(), Done("1"))
    if dies_in == "resend":
        await rig.report(*await rig.claim(), Unknown("502"))
    await until(rig.claim)
    await rig.receive(p2m("c", kyc="DECLINE"))
    await rig.sql("UPDATE effects SET due_at = now() WHERE due_at IS NOT NULL")
    await rig.settle()
    assert (rig.bydesign.calls_to("post"), "post" in await rig.stuck()) == ([], True)


@pytest.mark.parametrize(("ruling", "word"), [("unpaid", "Success"), ("paid", "Declined")])
async def test_a_ruling_does_not_cover_what_moola_says_afterwards(rig, ruling, word):
    await rig.settle(p2m("c", line("A")), p2m("c", line("A", status="Declined")))
    await rig.decide(ruling)
    await rig.settle(p2m("c", line("A", status=word), completed_at=LATER), costing("64.50"))
    assert (booked(rig), len(await rig.reviews())) == (([], False), 1)


async def test_leave_to_post_was_given_on_its_own_figures(rig):
    await rig.receive(p2m("c", line("A", "10"), line("B", "189")), costing("200"))
    await rig.decide("post")
    await rig.receive(p2m("c", line("B", "189", "Refunded")))
    await rig.decide("unpaid")
    await rig.settle()
    assert booked(rig) == (["10.00"], False)


async def test_a_part_refund_is_announced_as_that_part(rig):
    await rig.settle(p2m("c", line("A", "100")), costing("100"))
    await rig.settle(p2m("c", line("A", "-30.00", "Refunded")))
    await rig.decide("part")
    assert await announced(rig) == [("completed", 10000, "USD"), ("refunded", 3000, "USD")]


async def test_money_is_taken_back_once_whatever_it_is_called(rig):
    await rig.settle(p2m("c", line("A", "100")), costing("100"))
    await rig.settle(p2m("c", line("A", "100", "Declined")))
    await rig.decide("unpaid")
    await rig.settle(p2m("c", line("A", "100", "Refunded")))
    assert [amount for _, amount, _ in await announced(rig)] == [10000, 10000]


@pytest.mark.parametrize(
    "lines",
    [[line("A"), line("A", status="Refunded")], [line("A", "N/A", "Declined")]],
    ids=["one id twice", "no amount"],
)
async def test_a_word_that_takes_back_is_heard_in_any_form(rig, lines):
    await rig.settle(p2m("c", line("A")), p2m("c", *lines), costing("64.50"))
    assert (booked(rig), len(await rig.reviews())) == (([], False), 1)


async def test_a_total_without_a_currency_keeps_the_one_before(rig):
    await rig.settle(
        checkout("c", "fluid-c", amount="200", currency_code="USD"),
        synced("c", 700100, amount="200"),
        p2m("c", line("A", "200") | {"currency": "MXN"}),
    )
    assert not rig.bydesign.posted


@pytest.mark.parametrize(
    ("other", "said"), [("Pending", "may yet pay it again"), ("Success", "refund it at Moola")]
)
async def test_a_line_beside_the_one_that_paid_is_shown(rig, other, said):
    await rig.settle(p2m("c", line("A", "100", other), line("B", "100")), costing("100"))
    [review] = await rig.reviews()
    assert said in review["reason"]


async def test_a_line_that_is_ruled_paid_is_saved_as_paid_though_its_success_never_came(rig):
    words = (p2m("c", line("A", status=it)) for it in ("Pending", "Refunded"))
    await rig.settle(*words, costing("64.50"))
    await rig.decide("paid")
    await rig.settle()
    assert booked(rig) == (["64.50"], True)


async def net(rig):
    signs = {"completed": 1, "refunded": -1, "disputed": -1, "failed": 0}
    return sum(signs[it.kind] * it.amount_minor for it in await rig.outbox("payments.events"))


@pytest.mark.parametrize(
    ("steps", "kept"),
    [
        ([("100.00", "Success", None), ("120.00", "Success", "corrected")], 12000),
        ([("100.00", "Success", None), ("80.00", "Success", "corrected")], 8000),
        (
            [
                ("100.00", "Pending", None),
                ("100.00", "Success", "corrected"),
                ("100.00", "Refunded", "unpaid"),
            ],
            0,
        ),
    ],
)
async def test_the_events_follow_what_a_person_has_corrected(rig, steps, kept):
    for amount, status, choice in steps:
        await rig.settle(p2m("c", line("A", amount, status)), synced("c", 700100))
        if choice:
            await rig.decide(choice, "Moola says" if choice == "unpaid" else "")
    assert await net(rig) == kept


async def test_a_part_that_was_saved_and_then_paid_in_full_is_announced_in_full(rig):
    await rig.receive(p2m("c", line("A", "100.00")), p2m("c", line("A", "30.00", "Refunded")))
    await rig.decide("part")
    await rig.settle(synced("c", 700100))
    await rig.settle(p2m("c", line("A", "100.00"), order_reference="again"))
    await rig.decide("paid")
    await rig.decide("corrected")
    assert await net(rig) == 10000
