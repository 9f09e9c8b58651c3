"""Taking over from another billing app: marking what it has charged, and lifting a wrong mark."""

import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from functools import partial

from paystream.billing import elsewhere, rules, schedule
from paystream.billing.elsewhere import EVERYBODY, Marks, marks_of
from paystream.billing.old_history import Finding, UserMonth
from paystream.billing.rules import FLOW, Charge, entity_of
from paystream.db.database import Session, as_json
from paystream.effects.book import Book, Entry
from paystream.effects.model import Decision
from paystream.effects.store import add_journal_entries, reviews_of, save_book
from paystream.errors import OperatorError
from paystream.resources import Resources

_BATCH = 500
_MONTH = re.compile(r"2[0-9]{3}-[0-9]{2}")
_MARK = """
    INSERT INTO charged_elsewhere
    SELECT r->>0, r->>1, r->>2 FROM jsonb_array_elements(%(marks)s) AS r
    ON CONFLICT (user_id, period) DO UPDATE SET status = excluded.status
"""
# An earlier month's success is left out: it is from before the other app took over.
_CHARGES = """
    SELECT * FROM charges WHERE period IS NOT NULL
    AND (status = 'pending' OR status IN ('held', 'succeeded') AND period >= %(period)s)
"""
_ASKED = f"SELECT DISTINCT entity FROM reviews WHERE choice IS NULL AND flow = '{FLOW}'"


@dataclass
class Marked:
    closed_through: str
    """Nobody is billed for this month, or for any before it."""
    users: Counter[str] = field(default_factory=Counter)
    """By finding, and `marked before`."""
    under_way: list[str] = field(default_factory=list)
    """Users whose charge here is cancelled, unless it has gone out."""
    charged_here_too: list[str] = field(default_factory=list)


async def mark_charged(
    services: Resources,
    period: str,
    findings: Mapping[UserMonth, Finding] | None,
    decision: Decision,
    now: datetime,
    *,
    dry_run: bool = False,
) -> Marked:
    """With no findings, everybody was charged. Either way, the months before `period` close.

    The marks are written at once, all or none. A repeat finishes what was left of the tidying.
    """
    last = max([period, *(whose.period for whose in findings or ())])
    if last > rules.period_at(now, services.settings.billing_time_zone):
        raise OperatorError(f"{last} has not begun, so no app can have charged it")
    through = period if findings is None else rules.period_before(period)

    async def write(session: Session) -> tuple[Marked, Marks]:
        if not dry_run:
            await elsewhere.hold_marks(session, to_change=True)
        before = await marks_of(session, {whose.user_id for whose in findings or ()})
        marked = Marked(max(through, before.closed_through))
        new = _news(findings or {}, before, marked.users)
        marks = Marks(marked.closed_through, {**before.findings, **new})
        for charge in await session.structs(Charge, _CHARGES, period=period):
            if marks.why_not(charge.user_id, charge.period):
                is_open = charge.status == "pending"
                (marked.under_way if is_open else marked.charged_here_too).append(charge.user_id)
        if marks != before and not dry_run:
            await _write(session, period, marks.closed_through, new, before, decision)
        return marked, marks

    marked, marks = await services.database.atomically(write)
    if not dry_run:
        await _tidy(services, period, marks, [*marked.under_way, *marked.charged_here_too])
    return marked


async def reopen(
    services: Resources,
    period: str,
    users: Collection[str],
    decision: Decision,
    *,
    dry_run: bool = False,
) -> bool:
    """Lift the users' marks, or with no users the one for everybody. False if there were none."""

    async def work(session: Session) -> bool:
        async with services.planners[FLOW].open(session, list(map(entity_of, users))) as book:
            marks = await marks_of(session, users)
            if marks.closed_through > (rules.period_before(period) if users else period):
                last = marks.closed_through
                raise OperatorError(f"{last} is closed for everybody: reopen that first")
            months = (UserMonth(user, period) for user in sorted(set(users)))
            lifted = [it for it in months if marks.why_not(*it)]
            if dry_run or not (lifted or marks.closed_through == period):
                return bool(lifted) or marks.closed_through == period
            for whose in lifted:
                await elsewhere.lift(session, book, whose, marks)
                book.journal.append(_entry(entity_of(whose.user_id), period, "reopened", decision))
            if not users:
                await _reopen_for_everybody(session, period)
                book.journal.append(
                    _entry(schedule.entity_of(period), period, "reopened", decision)
                )
        return True

    return await services.database.atomically(work)


def _news(
    findings: Mapping[UserMonth, Finding], before: Marks, counts: Counter[str]
) -> dict[UserMonth, Finding]:
    """A doubt never replaces what is known, such as a person's answer to it."""
    new: dict[UserMonth, Finding] = {}
    for whose, finding in findings.items():
        known = before.findings.get(whose)
        is_new = known != "charged" if finding == "charged" else known is None
        counts[finding if is_new else "marked before"] += 1
        if is_new and finding != "not charged":
            new[whose] = finding
    return new


async def _write(
    session: Session,
    period: str,
    through: str,
    new: Mapping[UserMonth, Finding],
    before: Marks,
    decision: Decision,
) -> None:
    rows = [(EVERYBODY, through, "charged"), *((*whose, it) for whose, it in new.items())]
    await session.rows(_MARK, marks=as_json(rows))
    book = await reviews_of(session, *(entity_of(whose.user_id) for whose in new))
    for whose, finding in new.items():
        event = elsewhere.CHARGED if finding == "charged" else elsewhere.IN_DOUBT
        book.journal.append(Entry(entity_of(whose.user_id), whose.period, event, decision.reason))
        elsewhere.ask_whether_charged(book, whose, finding)
        if before.findings.get(whose) == "not charged":
            elsewhere.tell_of_a_changed_answer(book, whose)
    await save_book(session, book)
    event = f"charged elsewhere: everybody through {through}; users marked: {len(new)}"
    await add_journal_entries(
        session, [_entry(schedule.entity_of(period), period, event, decision)]
    )


async def _tidy(services: Resources, period: str, marks: Marks, users: Sequence[str]) -> None:
    """In batches, because each user takes a lock."""
    async with services.database.session() as session:
        entities = sorted(
            {*map(entity_of, users), *(it["entity"] for it in await session.rows(_ASKED))}
        )
    for start in range(0, len(entities), _BATCH):
        batch = entities[start : start + _BATCH]
        await services.database.atomically(partial(_tidy_batch, services, period, marks, batch))


async def _tidy_batch(
    services: Resources, period: str, marks: Marks, entities: Sequence[str], session: Session
) -> None:
    users = [entity.removeprefix(entity_of("")) for entity in entities]
    async with services.planners[FLOW].open(session, entities) as book:
        sql = _CHARGES + " AND user_id = ANY(%(users)s)"
        for charge in await session.structs(Charge, sql, period=period, users=users):
            effect = book.effects_of(entity_of(charge.user_id))[charge.key]
            why = marks.why_not(charge.user_id, charge.period)
            if why and charge.status != "pending":
                elsewhere.tell_of_two_charges(book, charge, why)
            elif why and effect.state in ("waiting", "dead"):
                book.put(effect)  # so that `follow_charges` looks at it
        for entity, user in zip(entities, users, strict=True):
            _withdraw_what_is_owed(book, entity, user, marks)


def _withdraw_what_is_owed(book: Book, entity: str, user: str, marks: Marks) -> None:
    for review in list(book.reviews_of(entity).values()):
        for month in _MONTH.findall(review.reason):
            is_about_it = entity == schedule.entity_of(month)
            if (is_about_it or review == book.review_of(entity, month)) and marks.why_not(
                user, month
            ):
                book.withdraw(review)
                break


async def _reopen_for_everybody(session: Session, period: str) -> None:
    await session.rows(_MARK, marks=as_json([(EVERYBODY, rules.period_before(period), "charged")]))
    sql = "DELETE FROM charged_elsewhere WHERE user_id = %(all)s AND period = %(period)s"
    await session.rows(sql, all=EVERYBODY, period=period)
    # A run that skipped everybody must not count as the month's first.
    await session.rows("DELETE FROM billing_runs WHERE period = %(period)s", period=period)


def _entry(entity: str, period: str, event: str, decision: Decision) -> Entry:
    return Entry(entity, period, event, decision.reason, decision.actor)
