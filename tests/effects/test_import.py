"""Carts that the Rails droplet began or finished, and what ByDesign is sent for them afterwards."""

import json

import pytest

from ops.sandbox.droplet import row
from ops.sandbox.webhooks import card, card_line, line, p2m, synced
from paystream.carts.fold import fold_order
from paystream.carts.links import keep_unlinked_orders
from paystream.effects.model import Done, Unavailable
from paystream.errors import UnusableError
from paystream.operating import importing
from tests.support.carts import announced, booked, costing
from tests.support.droplet import exported
from tests.support.events import event
from tests.support.judge import dispositions, judge
from tests.support.rig import DECISION, until


async def imported(rig, *rows, decision=DECISION, **options):
    report = await importing.import_moola_payments(
        rig.services, exported(*rows), decision, **options
    )
    return {status: dict(fates) for status, fates in report.fates.items()}


def saved_by_the_droplet(rig, line_id, amount="64.50"):
    save = {"ID": 500, "OrderID": 700100, "Amount": float(amount), "ReferenceNumber": line_id}
    rig.bydesign.by_order[700100].append(save)


async def test_a_recorded_cart_is_never_saved_or_posted_again(rig):
    webhooks = p2m("c", line("A"), line("B", "5.00", "Declined")), synced("c", 700100)
    assert await imported(rig, row("c", "recorded", line("A"))) == {"recorded": {"finished": 1}}

    await rig.settle(*webhooks, p2m("c", line("A", status="Pending")), card("c", "A"), *webhooks)

    assert (rig.bydesign.calls, await announced(rig), await judge(rig)) == ([], [], [])
    assert (await rig.status(), await dispositions(rig, "c")) == ("recorded", ["finished"])
    assert (
        sum(
            "droplet's table" in it["detail"]
            for it in (await rig.story())["history"]
            if it["detail"]
        )
        == 2
    )


async def test_webhooks_that_came_before_the_import_send_nothing_either(rig):
    await rig.receive(p2m("c", line("A"), line("B")), synced("c", 700100))
    assert len(await rig.effects("waiting")) == 2

    await imported(rig, row("c", "recorded", line("A")))
    await rig.settle()

    assert rig.bydesign.calls == []
    assert "line B became payable" in (await rig.reviews())[0]["reason"]


async def test_a_new_line_on_a_short_paid_cart_is_not_saved_unasked(rig):
    await imported(rig, row(fluid=costing("100.00"), order_posted_at=None))

    await rig.settle(p2m("c", line("B", "35.50")))

    assert rig.bydesign.calls == []
    assert any("line B" in review["reason"] for review in await rig.reviews())


async def test_money_that_goes_back_on_a_recorded_cart_reaches_a_person(rig):
    await imported(rig, row())

    await rig.settle(p2m("c", line("A", status="Refunded")))
    await rig.decide("unpaid")

    assert await announced(rig) == [("refunded", 6450, "USD")]
    [refund] = await rig.outbox("payments.events")
    assert refund.occurred_at > event(p2m("c")).completed_at


async def test_each_half_joined_cart_finishes_when_its_other_half_comes(rig):
    details = {"card_number_last4": "0042", "expiry_date": "3/2031", "transaction_id": "A"}
    fates = await imported(
        rig,
        row("paid", "pending", card_line("A"), order=None, card_details=json.dumps(details)),
        row("ordered", "pending", order=2, kyc=None),
        row("held", "kyc_pending", line("C"), order=3, kyc="REVIEW"),
        row("ready", "matched", line("D"), order=4),
    )
    assert fates == {
        "pending": {"waiting": 2},
        "kyc_pending": {"waiting": 1},
        "matched": {"to_send": 1},
    }
    await rig.settle()
    assert rig.saved == ["D"]

    await rig.settle(synced("paid", 1), p2m("ordered", line("B")), p2m("held"))

    assert (sorted(rig.saved), sorted(rig.bydesign.posted)) == (list("ABCD"), [1, 2, 3, 4])
    [save] = rig.bydesign.by_order[1]
    assert (save["Last4CCNumber"], save["CardHolderName"]) == ("0042", "Pat Example")
    assert rig.bydesign.by_order[2][0]["Address1"] == "1 Sample Way"


async def test_an_order_that_waited_without_a_cart_token_is_linked(rig):
    waiting = fold_order("9001", [event(synced(None, 700100, id=9001))])
    await rig.database.atomically(lambda session: keep_unlinked_orders(session, [waiting]))

    await imported(rig, row("c", "pending", order=None, fluid_order_id=9001))

    [link] = await rig.outbox("fluid.order-links")
    assert (link.cart_tokens, link.events[0].bydesign_order_id) == (("c",), 700100)


async def test_a_decline_that_the_droplet_threw_away_counts(rig):
    merged = json.dumps([line("A", status="Pending")])
    await imported(rig, row("c", "pending", line("A", status="Declined"), payment_details=merged))

    await rig.settle()

    assert (rig.saved, await dispositions(rig, "c")) == ([], ["finished"])


async def test_an_approval_in_the_file_does_not_undo_a_decline_that_we_heard(rig):
    await rig.receive(p2m("c", line("A"), kyc="DECLINE"))

    await imported(rig, row("c", "matched", updated_at="2099-01-01 00:00:00"))
    await rig.settle()

    assert (rig.saved, await rig.status()) == ([], "kyc_declined")


@pytest.mark.parametrize("can_list", [True, False])
async def test_a_cart_that_may_be_saved_in_part_goes_to_a_person(rig, can_list):
    rig.set(BY_DESIGN_PAYMENT_LISTING=can_list)
    saved_by_the_droplet(rig, "A")
    failed = row("c", "failed", line("A"), line("B", "5.00"))
    assert await imported(rig, failed) == {"failed": {"unknown": 1}}

    await rig.settle(p2m("c", line("A"), line("B", "5.00")))

    asked = [it["id"][-1] for it in await judge(rig) if it["kind"] == "unknown"]
    assert (sorted(asked), rig.saved) == (["B"] if can_list else ["A", "B"], [])
    if not can_list:
        await rig.resolve("bydesign:save:700100:A", True)
    await rig.resolve("bydesign:save:700100:B", False)
    assert await imported(rig, failed) == {"failed": {"already_imported": 1}}
    await rig.settle()
    assert (booked(rig), await judge(rig)) == ((["5.00"], True), [])


async def test_a_later_export_in_which_the_droplet_has_finished_settles_the_unknown(rig):
    await imported(rig, row("c", "recording"), row("c", "recorded"))

    await rig.settle()

    assert (rig.bydesign.calls, await dispositions(rig, "c")) == ([], ["finished"])


@pytest.mark.parametrize("choice", ["post", "leave", "--unposted leave"])
async def test_an_order_that_was_saved_and_not_posted_is_a_persons_to_post(rig, choice):
    saved_by_the_droplet(rig, "A")
    unposted = row(order_posted_at=None)
    assert await imported(rig, unposted) == {"recorded": {"for_a_person": 1}}
    await rig.settle(p2m("c", line("A")), synced("c", 700100))
    assert rig.bydesign.calls == []

    if choice.startswith("--"):
        await imported(rig, unposted, leaves_unposted=True)
    else:
        await rig.decide(choice)
    await rig.settle()

    assert booked(rig) == ([], choice == "post")
    assert (await judge(rig), await dispositions(rig, "c")) == ([], ["finished"])


async def test_a_cart_that_both_systems_sent_is_reported(rig):
    await rig.receive(p2m("c", line("A")), synced("c", 700100))
    [claimed] = await rig.claim()
    await rig.report(claimed, Done("31001"))

    await imported(rig, row())

    assert ["twice" in review["reason"] for review in await rig.reviews()] == [True]


async def test_a_short_paid_order_that_has_shipped_is_counted_and_not_asked_about(rig):
    file = exported(row(fluid=costing("100.00")), row("d", order=2))

    report = await importing.import_moola_payments(rig.services, file, DECISION)

    assert (report.short_paid_examples, await judge(rig)) == (["c"], [])


async def test_nothing_is_written_by_a_dry_run_or_from_a_file_with_a_bad_row(rig, monkeypatch):
    monkeypatch.setattr(importing, "BATCH", 1)
    rows = row("a", order=1), row("b", "matched", order=2)
    assert await imported(rig, *rows, decision=None) == {
        "recorded": {"finished": 1},
        "matched": {"to_send": 1},
    }
    with pytest.raises(UnusableError, match="line 4"):
        await imported(rig, *rows, row("c") | {"status": "?"})

    assert not await rig.sql("SELECT FROM carts UNION ALL SELECT FROM journal")


async def test_an_import_that_was_cut_off_is_finished_by_the_next(rig, monkeypatch):
    monkeypatch.setattr(importing, "BATCH", 2)
    rows = [row(f"c{number}", order=number) for number in range(1, 6)]

    def cut_off(stage, *_):
        if stage == "Importing":
            raise ConnectionError

    with pytest.raises(ConnectionError):
        await imported(rig, *rows, on_progress=cut_off)

    assert await imported(rig, *rows) == {"recorded": {"already_imported": 2, "finished": 3}}
    await until(rig.is_quiet)
    assert len(await rig.effects("done")) == 10


async def test_a_decline_that_was_still_unread_outranks_the_rows_approval(rig):
    await imported(rig, row("c", "matched", updated_at="2026-06-01 00:00:00"))

    await rig.settle(p2m("c", line("A"), kyc="DECLINE"))  # received in March

    assert (rig.saved, await rig.status()) == ([], "kyc_declined")


async def test_a_later_export_can_approve_what_an_earlier_one_held(rig):
    await imported(rig, row("c", "kyc_pending", kyc="REVIEW"))
    await imported(rig, row("c", "matched"))

    await rig.settle()

    assert rig.saved == ["A"]


async def test_a_save_that_was_out_during_the_import_is_not_tried_again(rig):
    await rig.receive(p2m("c", line("A")), synced("c", 700100))
    [claimed] = await rig.claim()
    await imported(rig, row())

    await rig.report(claimed, Unavailable("429"))
    await rig.settle()

    assert rig.bydesign.calls == []


async def test_a_cart_that_was_handed_back_sends_nothing_more_unasked(rig):
    await rig.receive(p2m("c", line("A"), line("B")), synced("c", 700100))
    [claimed] = await rig.claim()
    await rig.report(claimed, await rig.perform(claimed))
    marked = row(last_error="saved by Paystream")

    assert await imported(rig, marked) == {"recorded": {"for_a_person": 1}}
    await rig.settle()

    assert booked(rig) == (["64.50"], False)
    assert await imported(rig, marked) == {"recorded": {"already_imported": 1}}
    await rig.decide("send")
    await rig.settle()
    assert booked(rig) == (["64.50", "64.50"], True)


async def test_an_order_that_was_left_with_a_promise_is_asked_about_once_that_is_paid(rig):
    promised = row("c", "recorded", line("A", status="Pending"), order_posted_at=None)
    await imported(rig, promised, leaves_unposted=True)
    assert await judge(rig) == []

    await rig.settle(p2m("c", line("A")))
    await rig.decide("corrected")

    assert [review["choices"] for review in await rig.reviews()] == [["post", "leave"]]


@pytest.mark.parametrize(
    ("amounts", "said"),
    [
        (["64.50", "64.50"], "2 times"),
        (["1.00"], "other terms"),
        (["64.50"], "no record of posting"),
    ],
)
async def test_a_lookup_posts_nothing_that_a_person_should_see_first(rig, amounts, said):
    rig.set(BY_DESIGN_PAYMENT_LISTING=True)
    for amount in amounts:
        saved_by_the_droplet(rig, "A", amount)
    await imported(rig, row("c", "matched", recorded_at="2026-03-01 12:00:00"))

    await rig.settle()

    assert ([said in it["reason"] for it in await judge(rig)], booked(rig)) == ([True], ([], False))


async def test_what_the_droplet_recorded_is_not_money_that_we_have_yet_to_record(rig):
    paid = row("paid", "pending", line("P", "10.00"), order=None)
    await imported(rig, row(), row("unposted", order=2, order_posted_at=None), paid)
    await judge(rig)

    [usd] = (await rig.api.get("/v1/payment-totals")).json()["currencies"]

    assert (usd["gross_minor"], usd["unrecorded_minor"], usd["by_hand_minor"]) == (0, 1000, 0)
