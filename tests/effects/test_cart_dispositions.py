"""No cart in which money may have moved waits unseen, and no other bothers anybody."""

import pytest

from ops.sandbox.server import Fault
from ops.sandbox.webhooks import card, line, p2m, synced
from paystream.carts import disposers
from paystream.operating.desk import Desk
from paystream.operating.judge import Judge, seconds_late
from paystream.operating.lists import needing_a_person, waiting_payments
from tests.support.carts import booked, costing
from tests.support.judge import AT_ONCE, dispositions, judge, judged_until, the_decision
from tests.support.rig import DECISION

ORDER = synced("c", 700100)


@pytest.mark.parametrize(
    ("webhooks", "awaited", "amount", "rest"),
    [
        ([p2m("c", line("A"))], "order id", 6450, ORDER),
        ([p2m("c", line("A"), kyc="MANUAL"), ORDER], "MANUAL", 6450, p2m("c", line("A"))),
        ([p2m("c", line("A", "")), ORDER], "amount of line A", None, p2m("c", line("A"))),
        ([card("c", "A"), ORDER], "a payment line", None, p2m("c", line("A"))),
        (
            [p2m("c", line("D", status="Declined")), card("c", "A"), ORDER],
            "a payment line",
            6450,
            p2m("c", line("A")),
        ),
    ],
)
async def test_an_overdue_cart_is_listed_until_it_moves_on(rig, webhooks, awaited, amount, rest):
    rig.set(PAYSTREAM_OVERDUE_SECONDS=AT_ONCE)
    await rig.settle(*webhooks)
    row = await the_decision(rig)
    assert (row["entity"], row["amount_minor"], row["choices"]) == ("cart:c", amount, ["handled"])
    assert awaited in row["waits_for"] and row["waits_for"] in row["reason"]
    assert row["advice"] in row["reason"] and ("64.50 USD" in row["reason"]) == bool(amount)
    await rig.settle(rest)
    assert (await judge(rig), await dispositions(rig, "c")) == ([], ["finished"])
    assert await rig.sql("TABLE open_payments") == []


async def test_a_cart_is_not_listed_before_its_deadline(rig):
    await rig.post(p2m("c", line("A")))
    assert (await judge(rig), await dispositions(rig, "c")) == ([], ["waiting"])
    async with rig.database.session() as session:
        [waiting] = await waiting_payments(session, 10)
        assert await seconds_late(session) == 0
    assert (waiting["deadline"] - waiting["since"]).total_seconds() == 3600


async def test_unpaid_carts_and_cash_that_is_promised_bother_nobody(rig):
    rig.set(PAYSTREAM_OVERDUE_SECONDS=AT_ONCE)
    cash = line("C", status="Pending", kind="LOAD_FUNDS_VIA_CASH")
    await rig.settle(synced("left", 1), p2m("declined", line("B", status="Declined")))
    await rig.post(p2m("c", cash))
    await rig.settle(ORDER)
    assert await judge(rig) == []
    found = [await dispositions(rig, token) for token in ("left", "declined", "c")]
    assert found == [["finished"], ["finished"], ["waiting"]]


async def test_a_paused_receiver_makes_its_carts_overdue_and_a_call_alone_ends_that(rig):
    rig.set(PAYSTREAM_OVERDUE_SECONDS=AT_ONCE)
    await rig.receive(p2m("c", line("A")), ORDER)
    [save] = await rig.claim()
    await rig.report(save, await rig.perform(save))
    assert "ByDesign" in (await the_decision(rig))["waits_for"]
    await rig.settle()  # the Post changes no row of the cart's
    await judged_until(rig, lambda rows: not rows)


async def test_discarding_a_dead_save_does_not_hide_its_money(rig):
    rig.bydesign.faults = [Fault("save", status=400)]
    await rig.settle(p2m("c", line("A")), ORDER)
    letter = await the_decision(rig)
    assert (letter["kind"], letter["about"], letter["amount_minor"]) == ("letter", "cart:c", 6450)
    await Desk(rig.services, DECISION).discard([letter["id"]])
    await rig.sql("UPDATE open_payments SET look_at = now()")
    assert (await the_decision(rig))["entity"] == "cart:c"
    await rig.decide("handled")
    assert (await judge(rig), await dispositions(rig, "c")) == ([], ["finished"])


@pytest.mark.parametrize(("choice", "sent"), [("leave", ([], False)), ("send", (["64.50"], True))])
async def test_what_a_person_has_handled_is_not_saved_again_unasked(rig, choice, sent):
    rig.set(PAYSTREAM_OVERDUE_SECONDS=AT_ONCE)
    await rig.settle(p2m("c", line("A")))
    await the_decision(rig)
    await rig.decide("handled")
    await rig.settle(ORDER)
    assert booked(rig) == ([], False)
    await rig.decide(choice)
    await rig.settle()
    assert (booked(rig), await judge(rig)) == (sent, [])


@pytest.mark.parametrize(
    ("word", "choice", "sent"),
    [("Paid", "paid", (["64.50"], True)), ("Cancelled", "unpaid", ([], False))],
)
async def test_a_word_that_we_do_not_know_is_not_saved_on_a_guess(rig, word, choice, sent):
    await rig.settle(p2m("c", line("A", status=word)), ORDER)
    row = await the_decision(rig)
    assert (booked(rig), word.upper() in row["reason"]) == (([], False), True)
    await rig.decide(choice)
    await rig.settle(p2m("c", line("A", status=word), order_reference="said again"))
    assert (booked(rig), await judge(rig)) == (sent, [])


async def test_a_known_word_ends_the_question_about_an_unknown_one(rig):
    await rig.settle(p2m("c", line("A", status="Processing")), ORDER)
    await rig.settle(p2m("c", line("A")))
    assert (booked(rig), await judge(rig)) == ((["64.50"], True), [])


async def test_an_unknown_word_after_a_saved_promise_is_asked_about(rig):
    await rig.settle(p2m("c", line("A", status="Pending")), ORDER)
    await rig.settle(p2m("c", line("A", status="Paid")))
    assert (await the_decision(rig))["choices"] == ["paid", "unpaid"]


@pytest.mark.parametrize("order", [ORDER, costing("64.50")])
async def test_a_cancelled_line_beside_full_payment_holds_only_the_post(rig, order):
    await rig.settle(p2m("c", line("A"), line("B", status="Cancelled")), order)
    assert booked(rig) == (["64.50"], False)
    await rig.decide("unpaid")
    await rig.settle()
    assert (booked(rig), await judge(rig)) == ((["64.50"], True), [])


async def test_a_failed_line_beside_a_paid_one_needs_a_total_or_a_person(rig):
    await rig.settle(p2m("c", line("A"), line("B", status="Failed")), ORDER)
    assert ((await the_decision(rig))["choices"], booked(rig)[1]) == (["post", "leave"], False)
    await rig.settle(costing("64.50"))
    assert (booked(rig)[1], await judge(rig)) == (True, [])


async def test_a_paid_cart_that_is_nobodys_checkout_is_shown_when_its_buyer_returns(rig):
    back = "/checkout/success/c/payment_account/9?status=SUCCESS"
    assert (await rig.api.get(back)).status_code == 404
    await rig.settle(p2m("c", line("A", "61.00")))
    assert (await rig.api.get(back)).status_code == 200
    row = await the_decision(rig)
    assert (row["entity"], row["amount_minor"]) == ("cart:c", 6100)
    await rig.settle(ORDER)
    assert await judge(rig) == []


async def test_a_cart_that_cannot_be_judged_is_listed_and_holds_up_no_other(rig, monkeypatch):
    def dispose(cart, *more, real=disposers.dispose):
        return real(cart, *more) if cart.cart_token == "c" else 1 / 0

    monkeypatch.setattr(disposers, "dispose", dispose)
    for token in ("c", "odd"):
        await rig.post(p2m(token, line("A")))
    row = await the_decision(rig)
    assert (row["entity"], "ZeroDivisionError" in row["reason"]) == ("cart:odd", True)
    assert len(await rig.sql("TABLE open_payments")) == 2


async def test_the_judge_reads_no_finished_payment_again(rig):
    rig.set(PAYSTREAM_OVERDUE_SECONDS=AT_ONCE)
    await rig.settle(p2m("c", line("A")), p2m("declined", line("B", status="Declined")))

    async def rows_read_with(finished):
        await rig.sql(
            """INSERT INTO carts (cart_token, status, cart, announced, rules)
               SELECT gen_random_uuid(), status, cart, announced, rules
               FROM carts, generate_series(1, %(n)s) WHERE cart_token = 'declined'""",
            n=finished,
        )
        await judge(rig)
        await judge(rig)
        await rig.sql("UPDATE open_payments SET look_at = now()")
        read = """SELECT sum(seq_tup_read + coalesce(idx_tup_fetch, 0))
                  FROM pg_stat_xact_user_tables WHERE schemaname = current_schema()"""
        async with rig.database.transaction() as session:
            await session.rows("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ")
            before = await session.value(read)
            await Judge(rig.services)._judge_batch(session, with_listed=True)
            assert len((await needing_a_person(session)).rows) == 1
            return await session.value(read) - before

    assert await rows_read_with(100) + 10 > await rows_read_with(900) > 0


async def test_handling_a_cart_stops_its_waiting_save_and_covers_no_later_money(rig):
    rig.set(PAYSTREAM_OVERDUE_SECONDS=AT_ONCE)
    await rig.receive(p2m("c", line("A")), ORDER)
    await Desk(rig.services, DECISION).decide((await the_decision(rig))["id"], "handled")
    await rig.settle()
    await rig.decide("leave")
    assert (booked(rig), await judge(rig)) == (([], False), [])
    await rig.settle(p2m("c", line("B", "99.00")))
    assert (booked(rig), (await the_decision(rig))["choices"]) == (([], False), ["leave", "send"])


async def test_handled_does_not_cover_what_moola_says_afterwards(rig):
    rig.set(PAYSTREAM_OVERDUE_SECONDS=AT_ONCE)
    await rig.settle(p2m("c", line("A")))
    await the_decision(rig)
    await rig.decide("handled")
    await rig.settle(p2m("c", line("A"), completed_at="1772539200000"))
    assert (await the_decision(rig))["choices"] == ["handled"]


async def test_a_shortfall_that_was_left_is_asked_about_again_after_a_ruling(rig):
    await rig.settle(p2m("c", line("A")), costing("100.00"))
    await rig.decide("leave")
    await rig.settle(p2m("c", line("A", status="Chargeback")))
    await rig.decide("paid")
    assert (await the_decision(rig))["choices"] == ["post", "leave"]


async def test_many_notes_of_one_payment_cost_one_judgement_and_hide_no_other(rig, monkeypatch):
    judged, dispose = [], disposers.dispose

    def counting(cart, *rest):
        judged.append(cart.cart_token)
        return dispose(cart, *rest)

    monkeypatch.setattr(disposers, "dispose", counting)
    await rig.post(p2m("quiet", line("A")))
    await rig.post(p2m("busy", line("B")))
    await rig.sql(
        "INSERT INTO changed_payments (entity) SELECT 'cart:busy' FROM generate_series(1, 1200)"
    )
    await judge(rig)
    assert judged == ["busy", "quiet"]
    assert await rig.sql("SELECT FROM changed_payments") == []
