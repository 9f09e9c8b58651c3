"""Keeps the list of decisions in step with every payment's disposition.

Triggers note each change to a payment in `changed_payments`. The judge derives those again, and
also the unfinished ones whose time has come, which `open_payments` holds. So its work follows
what changes and what is open, and never the number of finished payments.
"""

from collections.abc import Collection
from datetime import datetime, timedelta
from typing import NamedTuple

from paystream import flows
from paystream.db.database import Session, as_json
from paystream.disposition import (
    HANDLED,
    Disposed,
    Finished,
    NeedsPerson,
    Waiting,
    is_of_a_disposition,
)
from paystream.effects.book import Book
from paystream.effects.store import save_book
from paystream.money import in_words
from paystream.operating.dispositions import as_it_stands, derive_each, matter_of, reviews_on
from paystream.operating.payment_items import keep_items, rows_of
from paystream.services import Services
from paystream.settings import Settings
from paystream.times import to_datetime

BATCH = 500

_DERIVED_AT_ONCE = 125  # no call goes out while the event loop works on them
_LISTED_IN_A_TURN = 200
_MOST_BATCHES_IN_A_TURN = 20
# One judge at a time, in one snapshot. A review that is decided meanwhile makes it start again.
_BEGIN = "SET TRANSACTION ISOLATION LEVEL REPEATABLE READ"
_IS_OUR_TURN = "SELECT pg_try_advisory_xact_lock('open_payments'::regclass::oid::bigint)"
# Newest first, so that a backlog, such as all of history after an upgrade, holds up nothing new.
# A payment's other recent notes go with it, since this snapshot covers them too.
_TAKE_CHANGED = f"""
    WITH recent AS MATERIALIZED (
        SELECT seq, entity FROM changed_payments ORDER BY seq DESC LIMIT {20 * BATCH})
    DELETE FROM changed_payments WHERE seq = ANY(ARRAY(
        SELECT seq FROM recent
        WHERE (entity IN (SELECT entity FROM recent ORDER BY seq DESC LIMIT {BATCH})) IS TRUE))
    RETURNING entity
"""
_DUE = """SELECT entity FROM open_payments WHERE listed_as IS {listed} NULL AND look_at <= now()
          ORDER BY look_at LIMIT {limit}"""
_BY_AN_OLDER_JUDGE = f"SELECT entity FROM open_payments WHERE is_itemised IS NULL LIMIT {BATCH}"
_FORGET = "DELETE FROM open_payments WHERE entity = ANY(%(entities)s)"
_KEEP = (
    "INSERT INTO open_payments SELECT * FROM json_populate_recordset(NULL::open_payments, %(rows)s)"
)
_PLANNED = "SELECT key FROM effects WHERE key = ANY(%(keys)s)"


class _OpenRow(NamedTuple):
    entity: str
    payment: str
    amount_minor: int | None
    currency: str | None
    look_at: datetime
    listed_as: str | None = None
    waits_for: str | None = None
    advice: str | None = None
    since: datetime | None = None
    deadline: datetime | None = None
    may_have_moved: bool = False
    calls: tuple[str, ...] = ()
    is_itemised: bool = True


def turn_seconds(settings: Settings) -> float:
    return max(min(5.0, settings.paystream_overdue_seconds / 4), 0.1)


async def seconds_late(session: Session) -> float:
    """For how long the payment that has waited longest for the judge has done so."""
    sql = """SELECT extract(epoch FROM now() - least(
                 now(), (SELECT at FROM changed_payments ORDER BY seq LIMIT 1),
                 (SELECT min(look_at) FROM open_payments WHERE listed_as IS NULL)))"""
    return float(await session.value(sql))


class Judge:
    """Every sinks process runs one, and they take turns."""

    def __init__(self, services: Services) -> None:
        self._services = services
        self._disposers = flows.disposers(services.flows)

    async def take_turn(self) -> None:
        for number in range(_MOST_BATCHES_IN_A_TURN):

            async def work(session: Session, is_first: bool = number == 0) -> bool:
                return await self._judge_batch(session, with_listed=is_first)

            if not await self._services.database.atomically(work):
                return

    async def _judge_batch(self, session: Session, *, with_listed: bool) -> bool:
        """Whether there may be more."""
        await session.rows(_BEGIN)
        if not await session.value(_IS_OUR_TURN):
            return False
        changed = await session.rows(_TAKE_CHANGED)
        due = await session.rows(_DUE.format(listed="", limit=BATCH))
        due += await session.rows(_BY_AN_OLDER_JUDGE) if with_listed else []
        limit = _LISTED_IN_A_TURN * with_listed  # so that a long list costs no more than a short
        listed = await session.rows(_DUE.format(listed="NOT", limit=limit))
        named = {row["entity"] for row in (*changed, *due, *listed)}
        if entities := sorted(it for it in named if it.partition(":")[0] in self._disposers):
            await self._judge(session, entities)
        if strangers := [row["entity"] for row in (*due, *listed) if row["entity"] not in entities]:
            await session.write(_FORGET, entities=strangers)  # their flow is no longer declared
        return max(len(changed), len(due)) >= BATCH

    async def _judge(self, session: Session, entities: list[str]) -> None:
        settings = self._services.settings
        book = await reviews_on(session, entities)
        derived = []
        for first in range(0, len(entities), _DERIVED_AT_ONCE):
            some = entities[first : first + _DERIVED_AT_ONCE]
            derived += await derive_each(session, settings, self._disposers, some)
        standing = await as_it_stands(session, settings, derived, book)
        soon = timedelta(seconds=3 * turn_seconds(settings))
        rows = [
            row
            for disposed in standing
            if (row := _open_row(disposed, self._planner_of(disposed.entity), book, soon))
        ]
        _withdraw_all_but(book, entities, {row.listed_as for row in rows})
        await _plan_looks(session, standing, book)
        await session.write(_FORGET, entities=entities)
        if rows:
            await session.write(_KEEP, rows=as_json([row._asdict() for row in rows]))
        items = await rows_of(session, standing, self._services.flows, to_datetime(book.now))
        await keep_items(session, entities, items)
        await save_book(session, book)

    def _planner_of(self, entity: str) -> str:
        return self._disposers[entity.partition(":")[0]].planner or flows.DISPOSITIONS


def _open_row(disposed: Disposed, flow: str, book: Book, soon: timedelta) -> _OpenRow | None:
    state, look, now = disposed.disposition, disposed.look, to_datetime(book.now)
    row = _OpenRow(disposed.entity, disposed.payment, disposed.amount_minor, disposed.currency, now)
    match state:
        case Finished() if look:  # a person has handled it, and the provider is still asked
            return row._replace(look_at=max(look.at, now + max(soon, now - look.at)))
        case Finished():
            return None
        case Waiting():
            # A call that ends changes no row, so a wait is also judged each time it doubles in age.
            look_at = min(state.deadline, now + max(soon, now - state.since))
            row = _with_wait(row._replace(look_at=look_at), state)
        case NeedsPerson():
            listed_as = state.listed_as or _put_before_a_person(disposed, state, flow, book)
            row = row._replace(look_at=now + soon, listed_as=listed_as, advice=state.advice or None)
            row = _with_wait(row, state.overdue) if state.overdue else row
    return row._replace(look_at=min(row.look_at, look.at)) if look and look.at > now else row


def _with_wait(row: _OpenRow, wait: Waiting) -> _OpenRow:
    return row._replace(
        waits_for=wait.what,
        advice=wait.advice or None,
        since=wait.since,
        deadline=wait.deadline,
        may_have_moved=wait.may_have_moved,
        calls=wait.calls,
    )


def _put_before_a_person(disposed: Disposed, state: NeedsPerson, flow: str, book: Book) -> str:
    money = in_words(disposed.amount_minor, disposed.currency) or "an unknown amount"
    since = f", since {state.overdue.since:%Y-%m-%d %H:%M} UTC" if state.overdue else ""
    reason = f"{disposed.payment} of {money}: {state.reason}{since}. {state.advice}".strip()
    matter = matter_of(disposed, state)
    book.ask_while(flow, disposed.entity, matter, reason, (HANDLED,))
    return book.ask(flow, disposed.entity, matter, reason, (HANDLED,)).id


def _withdraw_all_but(book: Book, entities: list[str], kept: Collection[str | None]) -> None:
    for entity in entities:
        for review in list(book.reviews_of(entity).values()):
            if is_of_a_disposition(review) and review.id not in kept:
                book.withdraw(review)


async def _plan_looks(session: Session, standing: list[Disposed], book: Book) -> None:
    now = to_datetime(book.now)
    looks = (disposed.look for disposed in standing)
    due = {look.effect.key: look.effect for look in looks if look and look.at <= now}
    for row in await session.rows(_PLANNED, keys=list(due)) if due else ():
        del due[row["key"]]
    for effect in due.values():
        book.want(effect)
