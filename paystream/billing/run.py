"""A billing run: ask FUNDER whom to bill, and plan the charges. The sinks make them."""

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from functools import partial

from paystream.billing import rules, schedule
from paystream.billing.cards import cards_of, unseal
from paystream.billing.charges import monthly_charge, plan_charges
from paystream.billing.elsewhere import hold_marks, marks_of
from paystream.billing.rules import Card, Charge, DeclineRule, Skip
from paystream.billing.wiring import FUNDER
from paystream.db.database import Session
from paystream.effects.book import Book
from paystream.errors import UnavailableError
from paystream.logs import log
from paystream.providers.funder.wire import Listed
from paystream.resources import Resources
from paystream.times import to_datetime, to_micros

_BATCH = 500


@dataclass
class Run:
    period: str
    is_dry: bool
    listed: int = 0
    planned: int = 0
    planned_minor: Counter[str] = field(default_factory=Counter)
    """By currency."""
    skipped: Counter[str] = field(default_factory=Counter)
    """By reason."""
    problems: list[str] = field(default_factory=list)


async def plan_run(
    services: Resources,
    period: str,
    *,
    dry_run: bool = False,
    only: Collection[str] | None = None,
    on_progress: Callable[[int, int], None] = lambda _done, _total: None,
) -> Run:
    """Safe to repeat, and to run beside another. If FUNDER cannot answer, nothing is planned."""
    async with services.database.session() as session:
        began_at = await session.value("SELECT now()")
    listed, problems = await services.get(FUNDER).eligibility()
    run = Run(period, dry_run, len(listed) + len(problems), problems=problems)
    unread = list(problems)
    if problems:
        run.skipped["malformed"] = len(problems)
    by_user: defaultdict[str, list[Listed]] = defaultdict(list)
    for row in listed:
        if only is None or row.user_id in only:
            by_user[row.user_id].append(row)
    users = sorted(by_user)
    for start in range(0, len(users), _BATCH):
        batch = {user: by_user[user] for user in users[start : start + _BATCH]}
        decisions = await services.database.atomically(partial(_plan_batch, services, run, batch))
        for user, decision in decisions.items():
            _count(run, user, decision)
        on_progress(start + len(batch), len(users))
    if not dry_run:
        async with services.database.transaction() as session:
            await schedule.note_run(session, period, unread)
    for problem in run.problems:
        log.warning("eligibility row skipped", problem=problem)
    # If no card opens, the keys themselves are wrong, and the schedule must try the month again.
    has_wrong_keys = run.skipped[rules.SEALED] and not await _has_charges(services, period)
    if not dry_run and not has_wrong_keys:
        async with services.database.session() as session:
            await session.rows(
                """INSERT INTO billing_runs VALUES (%(period)s, %(began_at)s)
                   ON CONFLICT (period) DO UPDATE SET began_at = excluded.began_at""",
                period=period,
                began_at=began_at,
            )
    return run


def _has_ended(services: Resources, period: str) -> bool:
    """FUNDER lists whom to bill now, which does not cancel what is owed for an earlier month."""
    return period < rules.period_at(datetime.now(UTC), services.settings.billing_time_zone)


async def _has_charges(services: Resources, period: str) -> bool:
    async with services.database.session() as session:
        sql = "SELECT true FROM charges WHERE period = %(period)s LIMIT 1"
        return bool(await session.value(sql, period=period))


async def run_if_due(services: Resources, now: datetime) -> Run | None:
    """The schedule: the month's run if none has finished, and after it only those still owed.

    Last month is kept up too, because a retry or a new card can come after its end.
    """
    if not services.settings.billing_day:
        return None
    period = rules.period_at(now, services.settings.billing_time_zone)
    late = await _run_if_due(services, rules.period_before(period), now)
    return await _run_if_due(services, period, now) or late


async def _run_if_due(services: Resources, period: str, now: datetime) -> Run | None:
    async with services.database.session() as session:
        due = await schedule.whom_to_bill(session, services.settings, period, now)
    if due is None:
        return None
    try:
        run = await plan_run(services, period, only=due.users)
    except UnavailableError as error:
        async with services.database.transaction() as session:
            await schedule.note_failure(session, services.settings, period, now - due.since, error)
        raise
    log.info("billing run planned", period=period, charges=run.planned, skipped=dict(run.skipped))
    return run


async def month_totals(session: Session, period: str) -> dict[str, int]:
    """The month's charges by status. Pending ones that wait for a person are counted apart."""
    rows = await session.rows(
        """SELECT CASE WHEN c.status = 'pending'
                        AND (SELECT due_at IS NULL FROM effects e WHERE e.key = c.key)
                       THEN 'needs_operator' ELSE c.status END AS status, count(*)
           FROM charges c WHERE period = %(period)s GROUP BY 1 ORDER BY 1""",
        period=period,
    )
    return {row["status"]: row["count"] for row in rows}


async def _plan_batch(
    services: Resources, run: Run, listed: Mapping[str, list[Listed]], session: Session
) -> dict[str, Charge | Skip]:
    if run.is_dry:
        return await _decide(services, session, Book(to_micros(datetime.now(UTC))), run, listed)
    entities = [rules.entity_of(user) for user in listed]
    async with services.planners[rules.FLOW].open(session, entities) as book:
        await hold_marks(session)
        decisions = await _decide(services, session, book, run, listed)
        await plan_charges(session, book, [d for d in decisions.values() if isinstance(d, Charge)])
        for user, decision in decisions.items():
            reason = None
            if isinstance(decision, Skip) and decision.leaves_money_owed:
                reason = rules.not_billed(user, run.period, decision.problem or decision.reason)
            elif decision == rules.NOT_ELIGIBLE and _has_ended(services, run.period):
                continue
            book.ask_while(rules.FLOW, rules.entity_of(user), run.period, reason, ("noted",))
    return decisions


async def _decide(
    services: Resources, session: Session, book: Book, run: Run, listed: Mapping[str, list[Listed]]
) -> dict[str, Charge | Skip]:
    cards: defaultdict[str, list[Card]] = defaultdict(list)
    earlier: defaultdict[str, list[Charge]] = defaultdict(list)
    for card in await cards_of(session, listed):
        cards[card.user_id].append(card)
    sql = "SELECT * FROM charges WHERE user_id = ANY(%(users)s)"
    for charge in await session.structs(Charge, sql, users=list(listed)):
        if charge.period == run.period:
            earlier[charge.user_id].append(charge)

    marks = await marks_of(session, listed)

    def token_of(card: Card) -> str:
        return unseal(services.vault, card.sealed).token

    rule, now = _decline_rule(services), to_datetime(book.now)
    decisions: dict[str, Charge | Skip] = {}
    for user, rows in listed.items():
        if why := marks.why_not(user, run.period):
            decisions[user] = Skip(why)
            continue
        found = rules.decide(rows, cards[user], token_of, earlier[user], rule, now)
        number = len(earlier[user]) + 1
        decisions[user] = (
            found if isinstance(found, Skip) else monthly_charge(book, *found, run.period, number)
        )
    return decisions


def _count(run: Run, user: str, decision: Charge | Skip) -> None:
    if isinstance(decision, Charge):
        run.planned += 1
        run.planned_minor[decision.currency] += decision.amount_minor
        return
    run.skipped[decision.reason] += 1
    if decision.problem:
        run.problems.append(f"user {user}: {decision.problem}")


def _decline_rule(services: Resources) -> DeclineRule:
    settings = services.settings
    wait = timedelta(hours=settings.billing_retry_after_hours)
    return DeclineRule(settings.billing_max_tries, wait)
