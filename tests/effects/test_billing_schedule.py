"""A month that is owed is billed after all, or is before a person."""

from datetime import UTC, datetime

import pytest

from ops.sandbox.funder import row
from ops.sandbox.server import Fault
from paystream.billing.run import plan_run, run_if_due
from paystream.errors import UnavailableError
from paystream.providers.funder import client as funder_client
from tests.support.billing import PERIOD, bill, charged, eligible_user, register
from tests.support.judge import judge, the_decision

DUE, NEXT_MONTH = datetime(2027, 2, 27, 12, tzinfo=UTC), datetime(2027, 3, 2, tzinfo=UTC)


@pytest.fixture(autouse=True)
def scheduled(rig, monkeypatch):
    monkeypatch.setattr(funder_client, "QUICK_RETRY_SECONDS", ())
    rig.set(BILLING_DAY=27)


async def keep_schedule(rig, now=DUE):
    await run_if_due(rig.services, now)
    await rig.settle()


async def test_a_card_that_is_replaced_during_the_run_is_billed(rig):
    await eligible_user(rig)
    await plan_run(rig.services, PERIOD)
    await rig.api.delete("/api/billing/tokens/1")
    assert (await the_decision(rig))["entity"] == "user:m-1"
    rig.funder.rows = [row("m-1", (await register(rig, "m-1"))[0])]
    await keep_schedule(rig)
    assert (charged(rig), await judge(rig)) == (["64.90"], [])


@pytest.mark.parametrize(("is_noted", "billed"), [(False, ["64.90"]), (True, [])])
async def test_a_token_that_matches_no_card_is_owed_until_a_person_says_not(rig, is_noted, billed):
    rig.funder.rows = [row("m-1", "unheard-of")]
    await keep_schedule(rig)
    assert "no matching active card" in (await the_decision(rig))["reason"]
    if is_noted:
        await rig.decide("noted")
    await eligible_user(rig)
    await keep_schedule(rig, NEXT_MONTH)
    assert (charged(rig), await judge(rig)) == (billed, [])


NO = [row("m-1", "unheard-of", eligible=False)]


@pytest.mark.parametrize(
    ("rows", "period", "owed"), [(NO, "2999-01", 0), (NO, "2020-01", 1), ([], "2999-01", 1)]
)
async def test_only_funders_no_within_the_month_ends_what_is_owed(rig, rows, period, owed):
    rig.funder.rows = [row("m-1", "unheard-of")]
    await bill(rig, period)
    rig.funder.rows = rows
    await bill(rig, period)
    assert len(await judge(rig)) == owed


async def test_a_retry_that_falls_after_the_months_end_is_made(rig):
    rig.cardcom.declining.add(await eligible_user(rig))
    await keep_schedule(rig)
    rig.cardcom.declining.clear()
    rig.set(BILLING_RETRY_AFTER_HOURS=0)
    await keep_schedule(rig, NEXT_MONTH)
    tries = await rig.sql("SELECT period, status FROM charges ORDER BY id")
    assert [tuple(it.values()) for it in tries] == [(PERIOD, "declined"), (PERIOD, "succeeded")]


async def test_a_run_that_funder_holds_up_or_that_never_came_is_shown(rig):
    await bill(rig, "2027-01")
    rig.funder.faults = [Fault("eligibility", status=503)]
    with pytest.raises(UnavailableError):
        await keep_schedule(rig)
    assert "is overdue" in (await the_decision(rig))["reason"]
    await keep_schedule(rig, NEXT_MONTH)
    assert "ended with no billing run" in (await the_decision(rig))["reason"]
    rig.funder.faults = []
    await bill(rig)
    assert await judge(rig) == []
