"""What an operator can see and decide about effects and reviews."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from msgspec.structs import replace

from paystream.db.database import Session
from paystream.effects.book import Book, Entry, EntryKind
from paystream.effects.interfaces import Planner
from paystream.effects.model import Decision, Effect
from paystream.effects.rows import EffectRow, JournalRow, OpenEffectCount, ReviewRow
from paystream.effects.store import CURRENT_REASON, CURRENT_STATE, KIND
from paystream.effects.transitions import afresh, done
from paystream.errors import NotFoundError, OperatorError
from paystream.privacy import is_mask

Planners = Mapping[str, Planner]

_BY_OPERATOR = "an operator cancelled it"

OPEN_STATES = ("waiting", "in_flight", "unknown", "dead")
# Matches the two partial indexes, so that listing open effects never reads the finished ones.
_IS_OPEN = "(e.due_at IS NOT NULL OR e.state IN ('unknown', 'dead'))"
_NEEDS_PERSON = "(e.state = 'unknown' AND e.due_at IS NULL)"
_WITH_OWN_IDS = (("bydesign", "save"), ("fluid", "payment"))
_WITH_RESULT = """
    SELECT key FROM effects
    WHERE result <> 'imported' AND kind IN ('save', 'payment') AND receiver IN ('bydesign', 'fluid')
      AND left(result, 200) = %(result)s AND receiver = %(receiver)s LIMIT 1
"""


@dataclass(frozen=True)
class Which:
    """Which effects. A field that is None does not narrow them."""

    states: Sequence[str] = ("unknown",)
    receiver: str | None = None
    kind: str | None = None
    matching: str | None = None
    """Text in the key, the entity or the reason, in any letter case."""
    needs_person: bool | None = None


async def list_effects(
    session: Session,
    states: Sequence[str],
    receiver: str | None = None,
    limit: int = 100,
    after: int = 0,
) -> list[EffectRow]:
    """Oldest first."""
    return await find_effects(session, Which(states, receiver), limit, after)


async def find_effects(
    session: Session, which: Which, limit: int, after: int = 0
) -> list[EffectRow]:
    """Oldest first."""
    where, parameters = _condition(which)
    return await session.structs(
        EffectRow,
        f"""SELECT e.seq, e.key, e.flow, e.entity, e.receiver, e.kind, {CURRENT_STATE} AS state,
                   {_NEEDS_PERSON} AS needs_person,
                   e.sends, e.attempts, {CURRENT_REASON} AS reason, e.result, e.due_at, e.updated_at
            FROM effects e WHERE {where} AND e.seq > %(after)s
            ORDER BY e.seq LIMIT %(limit)s""",
        after=after,
        limit=limit,
        **parameters,
    )


async def count_effects(session: Session, which: Which) -> int:
    where, parameters = _condition(which)
    return int(await session.value(f"SELECT count(*) FROM effects e WHERE {where}", **parameters))


def _condition(which: Which) -> tuple[str, dict[str, object]]:
    only_open = _IS_OPEN if set(which.states) <= set(OPEN_STATES) else "true"
    where = f"""{only_open} AND {CURRENT_STATE} = ANY(%(states)s)
        AND e.receiver = coalesce(%(receiver)s, e.receiver) AND e.kind = coalesce(%(call)s, e.kind)
        AND coalesce({_NEEDS_PERSON} = %(needs_person)s::boolean, true)
        AND strpos(lower(concat_ws(' ', e.key, e.entity, e.reason)), lower(%(matching)s)) > 0"""
    return where, {
        "states": list(which.states),
        "receiver": which.receiver,
        "call": which.kind,
        "needs_person": which.needs_person,
        "matching": which.matching or "",
    }


async def count_open_effects(session: Session) -> list[OpenEffectCount]:
    return await session.structs(
        OpenEffectCount,
        f"""SELECT e.receiver, {CURRENT_STATE} AS state, count(*) AS count,
                   count(*) FILTER (WHERE e.state = 'unknown' AND e.due_at IS NULL) AS need_person,
                   count(*) FILTER (WHERE e.state = 'waiting' AND e.sends - e.lookups >= 20)
                       AS turned_away
            FROM effects e WHERE {_IS_OPEN} GROUP BY 1, 2 ORDER BY 1, 2""",
    )


async def resolve(
    session: Session,
    planners: Planners,
    key: str,
    *,
    happened: bool,
    decision: Decision,
    result: str | None = None,
) -> Effect:
    """Settle an unknown. If it did not happen, it is sent again under the same key.

    `result` is the receiver's id for what it made, for a flow whose next call needs it.
    """
    check_result(happened, result)
    flow, entity = await _owner(session, "effects", "key", key)
    async with planners[flow].open(session, [entity]) as book:
        effect = book.effects_of(entity)[key]
        if effect.state != "unknown":
            raise OperatorError(f"{key} is {effect.state}; only an unknown outcome can be resolved")
        if not happened:
            check_nothing_is_out(effect)
        await check_result_is_unused(session, effect, result, set())
        settle_in(book, effect, happened, result, decision)
    return book.effects_of(entity)[key]


def check_result(happened: bool, result: str | None) -> None:
    if result is not None and not (happened and result.isprintable() and 0 < len(result) <= 200):
        raise OperatorError("a result goes with done, and has 1 to 200 printable characters")
    if result and is_mask(result):
        raise OperatorError("result: it holds a mask, and not the receiver's id")


async def check_result_is_unused(
    session: Session, effect: Effect, result: str | None, given: set[str]
) -> None:
    """An id that is another call's means that the person looked at another payment.

    `given` collects those of one batch. Only the kinds whose results are indexed are checked.
    """
    if result is None or (effect.receiver, effect.kind) not in _WITH_OWN_IDS:
        return
    owner = await session.value(_WITH_RESULT, receiver=effect.receiver, result=result)
    if owner or f"{effect.receiver} {result}" in given:
        raise OperatorError(f"result: {result} is the id of {owner or 'an earlier row'} already")
    given.add(f"{effect.receiver} {result}")


def settle_in(
    book: Book,
    effect: Effect,
    happened: bool,
    result: str | None,
    decision: Decision,
    part_of: str | None = None,
) -> None:
    book.put(done(effect, result) if happened else afresh(effect))
    event = "resolved as done" if happened else "resolved as not done"
    kind: EntryKind = "note" if happened else "not done"
    book.journal.append(
        Entry(effect.entity, effect.key, event, decision.reason, decision.actor, kind, part_of)
    )


async def cancel(session: Session, planners: Planners, key: str, decision: Decision) -> None:
    """Give up on a call. For an unknown one, the operator vouches that it did not happen."""
    flow, entity = await _owner(session, "effects", "key", key)
    if not planners[flow].allows_cancelling:
        raise OperatorError(f"an effect of {flow} follows its webhooks, and cannot be cancelled")
    async with planners[flow].open(session, [entity]) as book:
        effect = book.effects_of(entity)[key]
        if effect.state not in ("waiting", "unknown", "dead"):
            raise OperatorError(f"{key} is {effect.state}, and cannot be cancelled")
        check_nothing_is_out(effect)
        book.put(replace(effect, state="cancelled", due_in=None, reason=_BY_OPERATOR))
        book.journal.append(Entry(entity, key, "cancelled", decision.reason, decision.actor))


def check_nothing_is_out(effect: Effect) -> None:
    """Nobody can vouch that a call did not happen while it is being made again."""
    if effect.is_asked:
        raise OperatorError(
            f"{effect.key} is being looked up or sent again just now: check it once that has ended"
        )


async def revive(session: Session, planners: Planners, key: str, decision: Decision) -> None:
    """Give an effect that ran out of attempts a new set. Any other state is left alone."""
    flow, entity = await _owner(session, "effects", "key", key)
    async with planners[flow].open(session, [entity]) as book:
        effect = book.effects_of(entity)[key]
        if effect.state == "dead":
            book.put(afresh(effect))
            book.journal.append(Entry(entity, key, "redriven", decision.reason, decision.actor))


async def list_reviews(session: Session, limit: int = 100) -> list[ReviewRow]:
    return await session.structs(
        ReviewRow,
        """SELECT id, entity, reason, choices, created_at FROM reviews
           WHERE choice IS NULL ORDER BY created_at, id LIMIT %(limit)s""",
        limit=limit,
    )


async def decide(
    session: Session, planners: Planners, review_id: str, choice: str, decision: Decision
) -> None:
    flow, entity = await _owner(session, "reviews", "id", review_id)
    async with planners[flow].open(session, [entity]) as book:
        review = book.reviews_of(entity)[review_id]
        if review.choice is not None:
            raise OperatorError(f"review {review_id} is already decided: {review.choice}")
        if choice not in review.choices:
            raise OperatorError(f"choose one of: {', '.join(review.choices)}")
        book.put_review(replace(review, choice=choice))
        event = f"decided: {choice}"
        book.journal.append(Entry(entity, review_id, event, decision.reason, decision.actor))


async def history(session: Session, entity: str, timer: str = "") -> list[JournalRow]:
    """Oldest first. The empty polls of the effect with the key `timer` are left out."""
    sql = f"""SELECT at, subject, event, detail, actor FROM journal j
              WHERE entity = %(entity)s AND (subject <> %(timer)s OR {KIND} <> 'poll')
              ORDER BY seq"""
    return await session.structs(JournalRow, sql, entity=entity, timer=timer)


async def _owner(session: Session, table: str, column: str, value: str) -> tuple[str, str]:
    sql = f"SELECT flow, entity FROM {table} WHERE {column} = %(value)s"
    rows = await session.rows(sql, value=value) if value.isprintable() else []
    if not rows:
        raise NotFoundError(f"there is no {table.removesuffix('s')} {value!r}")
    return rows[0]["flow"], rows[0]["entity"]
