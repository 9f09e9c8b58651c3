"""What another app has charged is never charged here."""

import io
import json
from datetime import UTC, datetime

import pytest

from ops.sandbox.funder import row
from paystream.billing.handover import mark_charged, reopen
from paystream.billing.old_history import Calendar, UserMonth, read_history
from paystream.billing.run import plan_run, run_if_due
from paystream.effects.model import Refused, Unknown
from paystream.errors import OperatorError, UnusableError
from tests.support.billing import PERIOD, bill, charged, eligible_user, register
from tests.support.judge import judge, the_decision
from tests.support.rig import DECISION

NOW, NEXT_MONTH = datetime(2027, 2, 27, 12, tzinfo=UTC), datetime(2027, 3, 2, tzinfo=UTC)
HISTORY = """Id,UserId,OrderId,ResponseCode,Succeeded,AttemptedAt
1,new,ORDER-new-20270115041500,0,t,2027-01-15 04:15:00.1234567
2,paid,ORDER-paid-20270131223000,0,t,2027-01-31 22:30:00+00
3,paid,ORDER-paid-20270202041500,-1,f,2027-02-02 04:15:00
4,declined,ORDER-declined-20270202041501,60000004,f,2027-02-02 04:15:01
5,timed-out,ORDER-timed-out-20270202041502,-1,f,2027-02-02 04:15:02
"""
FOUND = {"paid": "charged", "declined": "not charged", "timed-out": "unknown"}


def read(text, encoding="utf-8"):
    calendar = Calendar(PERIOD, "Asia/Jerusalem", UTC)
    return read_history(io.BytesIO(text.encode(encoding)), calendar).findings


async def mark(rig, findings=None, **more):
    return await mark_charged(rig.services, PERIOD, findings, DECISION, NOW, **more)


async def keep_schedule(rig, now=NOW):
    rig.set(BILLING_DAY=27)
    await run_if_due(rig.services, now)
    await rig.settle()


async def billed(rig):
    rows = await rig.sql("SELECT user_id FROM charges WHERE status = 'succeeded' ORDER BY 1")
    assert len(rows) == len(charged(rig))
    return [it["user_id"] for it in rows]


def as_json(text):
    names = ("id", "userId", "orderId", "responseCode", "succeeded", "attemptedAt")
    rows = [dict(zip(names, line.split(","), strict=True)) for line in text.splitlines()[1:]]
    typed = (
        {"succeeded": it["succeeded"] == "t", "responseCode": int(it["responseCode"])}
        for it in rows
    )
    return json.dumps([it | more for it, more in zip(rows, typed, strict=True)])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [
        HISTORY,
        HISTORY.replace(",t,", ",TRUE,").replace(",f,", ",FALSE,").replace(",", ";"),
        HISTORY.replace("2027-01-15", "15/01/2027").replace("2027-02-02", "2/2/27"),
        as_json(HISTORY),
    ],
    ids=["psql", "semicolons", "local dates", "json"],
)
def test_a_history_reads_the_same_however_it_was_saved(text, encoding):
    assert read(text, encoding) == {UserMonth(user, PERIOD): it for user, it in FOUND.items()}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("userId\n1.23E+11\n", "line 2: userId: a spreadsheet has rounded"),
        ("userId,orderId\n7,ORDER-007-20270202041500\n", "not the user in orderId"),
        ("userId,succeeded\na,maybe\n", "line 2: succeeded"),
        ("userId,attemptedAt\na,01/02/2027\n", "year first"),
        (HISTORY[:-30], "line 6: it ends early"),
        ("userId,period\na,2027-01\n", "no attempt in 2027-02"),
        (json.dumps([{"userId": "a", "succeeded": True}] * 200), "only the latest 200"),
    ],
    ids=range(7),
)
def test_a_history_that_could_miss_a_user_is_refused(text, cause):
    with pytest.raises(UnusableError, match=cause):
        read(text)


async def test_a_whole_month_and_those_before_it(rig):
    rig.funder.rows = [row("m-1", "the old app's token")]
    await keep_schedule(rig)
    assert (await mark(rig, dry_run=True)).closed_through == PERIOD
    assert "no matching active card" in (await the_decision(rig))["reason"]
    await mark(rig), await mark(rig)
    assert len(await rig.sql("SELECT FROM journal WHERE actor IS NOT NULL")) == 1
    await eligible_user(rig)
    await keep_schedule(rig), await keep_schedule(rig, NEXT_MONTH)
    for period in ("2026-11", PERIOD):
        assert (await bill(rig, period)).skipped == {"another app charged this month": 1}
    assert (charged(rig), await judge(rig)) == ([], [])
    with pytest.raises(OperatorError, match="reopen that first"):
        await reopen(rig.services, "2027-01", [], DECISION)
    assert await reopen(rig.services, PERIOD, [], DECISION)
    await keep_schedule(rig), await bill(rig, "2027-01")
    assert await billed(rig) == ["m-1"]
    with pytest.raises(OperatorError, match="has not begun"):
        await mark_charged(rig.services, "2027-03", None, DECISION, NOW)


@pytest.mark.parametrize(("choice", "later"), [("charged", []), ("not-charged", ["timed-out"])])
async def test_a_run_that_stopped_part_way(rig, choice, later):
    users = ["new", *FOUND]
    rig.funder.rows = list(map(row, users, await register(rig, *users)))
    await mark(rig, read(HISTORY))
    await keep_schedule(rig)
    assert await billed(rig) == ["declined", "new"]
    assert (await the_decision(rig))["entity"] == "user:timed-out"
    await rig.decide(choice)
    assert (await mark(rig, read(HISTORY))).users["marked before"] == 2
    await keep_schedule(rig, NEXT_MONTH)
    assert (await billed(rig), await judge(rig)) == (["declined", "new", *later], [])
    assert await reopen(rig.services, PERIOD, ["paid"], DECISION)
    await keep_schedule(rig)
    assert "paid" in await billed(rig)


async def test_last_months_decline_is_not_tried_again(rig):
    rig.cardcom.declining.add(await eligible_user(rig))
    await keep_schedule(rig)
    rig.cardcom.declining.clear()
    await mark(rig, read("user\nm-1"))
    rig.set(BILLING_RETRY_AFTER_HOURS=0)
    await keep_schedule(rig, NEXT_MONTH)
    assert (await billed(rig), await judge(rig)) == ([], [])
    with pytest.raises(Exception, match="another app has charged"):  # an older release's run
        await rig.sql(
            """INSERT INTO charges (key, user_id, card_id, period, amount_minor, currency, order_id)
               VALUES ('k', 'm-1', 1, '2027-02', 1, 'ILS', 'o')"""
        )


@pytest.mark.parametrize("stage", ["planned", "unknown", "in flight", "charged"])
async def test_a_mark_that_comes_after_our_own_run(rig, stage):
    await eligible_user(rig)
    await plan_run(rig.services, PERIOD)
    [call] = [None] if stage == "planned" else await rig.claim("cardcom")
    if stage in ("unknown", "charged"):
        outcome = Unknown("no answer") if stage == "unknown" else await rig.perform(call)
        await rig.report(call, outcome)
    marked = await mark(rig)
    assert (marked.charged_here_too if stage == "charged" else marked.under_way) == ["m-1"]
    if stage in ("unknown", "in flight"):
        outcome = Refused("not found") if stage == "unknown" else await rig.perform(call)
        await rig.report(call, outcome)
    await rig.settle()
    if stage in ("planned", "unknown"):
        assert (await billed(rig), await judge(rig)) == ([], [])
    else:
        assert "refund one" in (await the_decision(rig))["reason"]


async def test_a_month_that_a_person_calls_unpaid_is_never_dropped_in_silence(rig):
    async def reasons():
        return " ".join(review["reason"] for review in await rig.reviews())

    await mark(rig, {UserMonth("a", PERIOD): "charged", UserMonth("b", PERIOD): "unknown"})
    await reopen(rig.services, PERIOD, ["a"], DECISION)
    assert "user a is still to be billed" in await reasons()

    await mark(rig, {UserMonth("a", PERIOD): "charged"})
    await mark(rig)
    await rig.decide("not-charged", about="whether it charged user b")

    assert "did not charge user a" in await reasons()
    assert "user b has not paid for 2027-02, which is closed" in await reasons()


@pytest.mark.parametrize("column", ["Status", "CreatedAt"])
def test_a_column_that_may_say_otherwise_is_not_passed_over(column):
    with pytest.raises(UnusableError, match="column is not read"):
        read(f"UserId,{column}\nu,x\n")
