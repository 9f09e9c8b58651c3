"""Whom the schedule bills now, and what it tells a person when a month is not billed in full."""

from collections.abc import Collection, Sequence
from datetime import datetime, timedelta
from typing import NamedTuple

from paystream.billing import rules
from paystream.billing.elsewhere import marks_of
from paystream.db.database import Session
from paystream.effects.book import Book
from paystream.effects.model import Review
from paystream.effects.store import review_while
from paystream.errors import UnavailableError
from paystream.settings import Settings

_LONGEST_WAIT = timedelta(hours=6)
_LAST_RUN = "SELECT began_at FROM billing_runs WHERE period = %(period)s"
# Those whose wait has ended since the last run: that run has already judged the others.
_DECLINED = """
    SELECT user_id, max(settled_at) + %(wait)s AS since FROM charges
    WHERE period = %(period)s AND status <> 'cancelled' GROUP BY user_id
    HAVING bool_and(status = 'declined') AND count(*) < %(tries)s
       AND max(settled_at) + %(wait)s BETWEEN %(since)s - interval '1 min' AND now()
"""
_OPEN_REVIEWS = f"SELECT * FROM reviews WHERE choice IS NULL AND flow = '{rules.FLOW}'"
_LAST_CHANGE = """
    SELECT greatest((SELECT max(created_at) FROM cards WHERE user_id = ANY(%(users)s)),
                    (SELECT max(settled_at) FROM charges WHERE user_id = ANY(%(users)s)),
                    (SELECT max(created_at) FROM reviews WHERE id = ANY(%(reviews)s)))
"""


class Due(NamedTuple):
    users: Collection[str] | None
    """None for the month's first run, which takes everybody."""
    since: datetime


async def whom_to_bill(
    session: Session, settings: Settings, period: str, now: datetime
) -> Due | None:
    zone = settings.billing_time_zone
    due_at = rules.due_at(period, settings.billing_day or 1, settings.billing_hour, zone)
    if now < due_at or period <= (closed_through := (await marks_of(session)).closed_through):
        return None
    if (last_run_at := await session.value(_LAST_RUN, period=period)) is None:
        if period == rules.period_at(now, zone):
            return Due(None, due_at)
        await _note_missed_month(session, period, closed_through)
        return None
    wait = timedelta(hours=settings.billing_retry_after_hours)
    terms = {"tries": settings.billing_max_tries, "wait": wait, "since": last_run_at}
    declined = await session.rows(_DECLINED, period=period, **terms)
    owed = await _owed(session, period)
    users = {row["user_id"] for row in declined} | owed.keys()
    times = [row["since"] for row in declined]
    if owed:
        # FUNDER hears of a new card a little after we do, so it is asked soon, and then less often.
        reviews = [review.id for review in owed.values()]
        changed_at = await session.value(_LAST_CHANGE, users=list(owed), reviews=reviews)
        times.append(last_run_at + min(max(last_run_at - changed_at, timedelta()), _LONGEST_WAIT))
    clock = await session.value("SELECT now()")
    return Due(users, now - (clock - min(times))) if times and min(times) <= clock else None


async def note_run(session: Session, period: str, unread: Sequence[str]) -> None:
    entity, reason = entity_of(period), None
    if unread:
        reason = f"{len(unread)} of FUNDER's rows for {period} cannot be read, such as {unread[0]}"
    await review_while(session, rules.FLOW, entity, "unread", reason)
    await review_while(session, rules.FLOW, entity, "not run", None)


async def note_failure(
    session: Session, settings: Settings, period: str, late_by: timedelta, error: UnavailableError
) -> None:
    if late_by.total_seconds() > settings.paystream_overdue_seconds:
        reason = f"a billing run for {period} is overdue: {error}"
        await review_while(session, rules.FLOW, entity_of(period), "not run", reason)


async def _note_missed_month(session: Session, period: str, closed_through: str) -> None:
    """FUNDER lists whom to bill now, so a month that has passed is not billed unasked."""
    before = rules.period_before(period)
    if before == closed_through or await session.value(_LAST_RUN, period=before):
        reason = f"{period} ended with no billing run: `paystream billing run --period {period}`"
        await review_while(session, rules.FLOW, entity_of(period), "not run", reason)


async def _owed(session: Session, period: str) -> dict[str, Review]:
    """By user: the open review that says so."""
    book = Book(reviews=(reviews := await session.structs(Review, _OPEN_REVIEWS)))
    owed = (book.review_of(entity, period) for entity in {review.entity for review in reviews})
    return {it.entity.removeprefix(rules.entity_of("")): it for it in owed if it}


def entity_of(period: str) -> str:
    return f"billing:{period}"
