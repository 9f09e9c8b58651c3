"""Effects, reviews and the journal in PostgreSQL.

Lock order: a flow's own row for the entity, then its effects. A claim takes only effects, and
skips any that are locked, so it never waits and never deadlocks.
"""

from collections.abc import AsyncIterator, Collection, Iterable, Sequence
from contextlib import asynccontextmanager

import msgspec
from msgspec.structs import replace

from paystream import tracing
from paystream.db.database import Session, as_json
from paystream.dead_letters.store import add_dead_letters
from paystream.effects.book import Book, Entry
from paystream.effects.interfaces import Planner
from paystream.effects.model import Done, Effect, Report, Review, SignedIn, name_of
from paystream.effects.replies import excerpt
from paystream.effects.transitions import unclaimed
from paystream.outbox import OUTBOX_INSERT, outbox_rows

# An expired lease is unknown from that moment, whether or not a runner is there to notice.
_LEASE_EXPIRED = "(e.state = 'in_flight' AND e.due_at <= now())"
_LEASE_REASON = "'the worker that was sending it stopped before it recorded an answer'"
CURRENT_STATE = f"CASE WHEN {_LEASE_EXPIRED} THEN 'unknown' ELSE e.state END"
CURRENT_REASON = f"CASE WHEN {_LEASE_EXPIRED} THEN {_LEASE_REASON} ELSE e.reason END"
_COLUMNS = f"""
    e.key, e.flow, e.entity, e.receiver, e.kind, e.request, {CURRENT_STATE} AS state,
    date_part('epoch', e.due_at - now()) AS due_in,
    e.sends, e.attempts, e.lookups, {CURRENT_REASON} AS reason, e.result, e.origin, e.trace,
    e.is_asked AND e.state = 'unknown' AND coalesce(e.due_at > now(), false) AS is_asked,
    e.only_looks AND e.state = 'unknown' AS only_looks
"""
# Of journal row `j`. Release 0.1.0 stored no kind, and its wording can no longer change.
KIND = """coalesce(j.kind, CASE
    WHEN j.event = 'webhook' THEN 'webhook'
    WHEN j.event = 'call pending' THEN 'poll'
    WHEN j.event ~ '^(call|lookup) ' THEN 'call'
    WHEN j.event = 'resolved as not done' THEN 'not done'
    WHEN (j.entity, j.subject) = ('restore', 'effects') THEN 'doubt'
    ELSE 'note' END)"""
_RECORD = """
    key text, flow text, entity text, receiver text, kind text, request text, state text,
    due_in float8, attempts int, lookups int, reason text, result text, origin text, trace text,
    is_asked boolean, only_looks boolean
"""
_DUE_AT = "now() + make_interval(secs => r.due_in)"
_HASH = "sha256(convert_to(r.request, 'UTF8'))"

_LOAD = f"""
    SELECT json_build_array(
        (extract(epoch FROM now()) * 1000000)::bigint,
        (SELECT coalesce(json_agg(found), '[]') FROM (
            SELECT {_COLUMNS} FROM effects e WHERE e.entity = ANY(%(entities)s)
            ORDER BY e.seq {{locking}}) found),
        (SELECT coalesce(json_agg(r), '[]') FROM reviews r WHERE r.entity = ANY(%(entities)s))
    )::text
"""
_LOADED = msgspec.json.Decoder(tuple[int, list[Effect], list[Review]])

_INSERT_EFFECTS = f"""
    INSERT INTO effects
        (key, flow, entity, receiver, kind, request, request_hash, state, due_at, origin, trace,
         lookups, reason, result)
    SELECT key, flow, entity, receiver, kind, request, {_HASH}, state, {_DUE_AT}, origin, trace,
           lookups, reason, result
    FROM json_to_recordset(%(new)s) AS r({_RECORD})
    ON CONFLICT (key) DO NOTHING
    RETURNING entity, key
"""
_UPDATE_EFFECTS = f"""
    UPDATE effects e SET
        request = r.request, request_hash = {_HASH}, state = r.state, due_at = {_DUE_AT},
        attempts = r.attempts, lookups = r.lookups, reason = r.reason, result = r.result,
        origin = r.origin, trace = r.trace, is_asked = r.is_asked AND r.state = 'unknown',
        only_looks = r.only_looks AND r.state = 'unknown', updated_at = now()
    FROM json_to_recordset(%(changed)s) AS r({_RECORD})
    WHERE e.key = r.key
"""
_UPSERT_REVIEWS = """
    INSERT INTO reviews (id, flow, entity, reason, choices, choice)
    SELECT * FROM json_to_recordset(%(reviews)s)
        AS r(id text, flow text, entity text, reason text, choices jsonb, choice text)
    ON CONFLICT (id) DO UPDATE
    SET reason = excluded.reason, choices = excluded.choices, choice = excluded.choice
"""
_INSERT_JOURNAL = """
    INSERT INTO journal (entity, subject, event, detail, actor, kind, part_of, is_signed_in)
    SELECT r->>0, r->>1, r->>2, r->>3, r->>4, r->>5, r->>6, (r->>7)::boolean
    FROM jsonb_array_elements(%(journal)s) AS r
"""

_PAUSE_OF = "SELECT FROM receivers r WHERE r.paused_at IS NOT NULL AND r.name ="
_CLAIM = f"""
    WITH due AS MATERIALIZED (
        SELECT e.key, e.due_at FROM effects e
        WHERE e.receiver = %(receiver)s AND e.due_at <= now()
          AND NOT EXISTS ({_PAUSE_OF} %(receiver)s)
          AND (e.state <> 'waiting' OR NOT EXISTS (
              SELECT FROM effects sibling
              WHERE sibling.entity = e.entity AND sibling.key <> e.key
                AND CASE WHEN sibling.receiver <> e.receiver THEN false
                         WHEN sibling.state = 'waiting'
                             THEN sibling.due_at <= now() AND sibling.seq < e.seq
                         ELSE sibling.state = 'in_flight' END))
        ORDER BY e.due_at LIMIT %(limit)s
        FOR UPDATE OF e SKIP LOCKED)
    UPDATE effects e SET
        state = CASE e.state WHEN 'waiting' THEN 'in_flight' ELSE 'unknown' END,
        sends = e.sends + (e.state = 'waiting')::int,
        is_asked = e.state <> 'waiting',
        reason = {CURRENT_REASON},
        due_at = now() + make_interval(secs => %(lease)s),
        updated_at = now()
    FROM due WHERE e.key = due.key
    RETURNING {_COLUMNS}, date_part('epoch', now() - due.due_at) AS waited
"""
_RENEW = """
    WITH held AS MATERIALIZED (
        SELECT e.key FROM effects e
        JOIN json_to_recordset(%(claims)s) AS r(key text, sends int, state text)
            ON (e.key, e.sends, e.state) = (r.key, r.sends, r.state)
        WHERE e.due_at > now()
        FOR UPDATE OF e SKIP LOCKED)
    UPDATE effects e SET due_at = now() + make_interval(secs => %(lease)s)
    FROM held WHERE e.key = held.key
    RETURNING e.key
"""
# It touches no other table, since any of them may be what refused the outcome.
_LEAVE_UNRECORDED = """
    UPDATE effects SET state = 'unknown', due_at = NULL, is_asked = false, reason = %(reason)s,
                       updated_at = now()
    WHERE key = %(key)s AND sends = %(sends)s AND state = ANY(%(states)s)
"""


async def lock_entities(session: Session, entities: Collection[str]) -> None:
    """The lock for a flow that has no row of its own for each entity."""
    await session.rows(
        """SELECT pg_advisory_xact_lock(hashtextextended(entity, 'effects'::regclass::oid::bigint))
           FROM unnest(%(entities)s::text[]) AS entity""",
        entities=sorted(entities),
    )


class PlainPlanner:
    """For effects from which nothing follows. A subclass adds its flow's rules in `follow_up`."""

    allows_cancelling = True

    @asynccontextmanager
    async def open(self, session: Session, entities: Collection[str]) -> AsyncIterator[Book]:
        await lock_entities(session, entities)
        book = await load_book(session, entities)
        yield book
        await self.follow_up(session, book)
        await save_book(session, book)

    async def want(self, session: Session, intents: Sequence[Effect]) -> None:
        """Plan each effect once. One that an operator cancelled stays so."""
        if intents:
            async with self.open(session, {intent.entity for intent in intents}) as book:
                for intent in intents:
                    if intent.key not in book.effects_of(intent.entity):
                        book.want(intent)

    async def follow_up(self, session: Session, book: Book) -> None:
        pass


async def load_book(session: Session, entities: Collection[str], *, lock: bool = True) -> Book:
    """The caller must already hold the flow's lock on these entities, unless it only reads."""
    if not entities:
        return Book()
    sql = _LOAD.format(locking="FOR UPDATE" if lock else "")
    return Book(*_LOADED.decode(await session.value(sql, entities=list(entities))))


async def save_book(session: Session, book: Book) -> None:
    """Write every change in one statement."""
    parts = {
        "changed": (_UPDATE_EFFECTS, _traced(book, book.changed_effects.values())),
        "reviews": (_UPSERT_REVIEWS, list(book.changed_reviews.values())),
        "journal": (_INSERT_JOURNAL, _journal_rows(book.journal)),
        "outbox": (OUTBOX_INSERT, outbox_rows(book.publications)),
        "new": (_INSERT_EFFECTS, _traced(book, book.new_effects.values())),
    }
    needed = {name: part for name, part in parts.items() if part[1]}
    if needed:
        *others, last = (sql for sql, _ in needed.values())
        steps = ", ".join(f"step{number} AS ({sql})" for number, sql in enumerate(others))
        sql = f"WITH {steps} {last}" if others else last
        parameters = {name: as_json(rows) for name, (_, rows) in needed.items()}
        if not book.new_effects:
            await session.write(sql, **parameters)
        elif len(inserted := await session.rows(sql, **parameters)) < len(book.new_effects):
            await _report_taken_keys(session, book, {(r["entity"], r["key"]) for r in inserted})
    await add_dead_letters(session, book.dead_letters, publish=True)


async def open_review(
    session: Session, flow: str, entity: str, matter: object, reason: str
) -> None:
    """Tell a person, once, from outside the entity's book."""
    book = await reviews_of(session, entity)
    book.ask(flow, entity, matter, reason, ("noted",))
    await save_book(session, book)


async def review_while(
    session: Session,
    flow: str,
    entity: str,
    matter: object,
    reason: str | None,
    choices: tuple[str, ...] = ("noted",),
) -> None:
    """Likewise, and with no reason the review is withdrawn."""
    book = await reviews_of(session, entity)
    book.ask_while(flow, entity, matter, reason, choices)
    await save_book(session, book)


async def reviews_of(session: Session, entity: str | None = None, *more: str) -> Book:
    sql, entities = "SELECT * FROM reviews WHERE entity = ANY(%(entities)s)", [entity, *more]
    return Book(reviews=await session.structs(Review, sql, entities=entities) if entity else ())


async def claim(session: Session, receiver: str, limit: int, lease: float) -> list[Effect]:
    """Take due effects: waiting ones go in flight, and the rest are unknowns to look up."""
    return await session.structs(Effect, _CLAIM, receiver=receiver, limit=limit, lease=lease)


async def hand_back(session: Session, planner: Planner, claimed: Effect) -> None:
    """Undo a claim that led to no call, and let the flow act on what it has heard meanwhile.

    Never repeat one that may have committed: the next claim has the same `sends`.
    """
    async with planner.open(session, [claimed.entity]) as book:
        if effect := unclaimed(book.effects_of(claimed.entity)[claimed.key], claimed):
            book.put(effect)
    if effect:
        sql = "UPDATE effects SET sends = %(sends)s WHERE key = %(key)s"
        await session.write(sql, key=effect.key, sends=effect.sends)


async def renew(session: Session, claimed: Sequence[Effect], lease: float) -> set[str]:
    """Extend the leases that are still ours, and return their keys."""
    rows = await session.rows(_RENEW, claims=as_json(claimed), lease=lease)
    return {row["key"] for row in rows}


async def leave_unrecorded(session: Session, report: Report, fault: str) -> None:
    """Give a person an outcome that cannot be stored. Asking again would only bring it back."""
    claimed, outcome = report.claimed, report.outcome
    said = (outcome.result or "") if isinstance(outcome, Done) else outcome.reason
    answer = f"{name_of(outcome)} {excerpt(said)}".strip()
    reason = f"its outcome ({answer}) could not be stored: {excerpt(fault)}"
    # "Done" counts even against a person who has given the call up meanwhile.
    states = ["in_flight", "unknown", *("waiting", "cancelled") * isinstance(outcome, Done)]
    call = {"key": claimed.key, "sends": claimed.sends}
    await session.rows(_LEAVE_UNRECORDED, **call, states=states, reason=reason)


async def receivers_with_due_work(session: Session, receivers: Collection[str]) -> list[str]:
    sql = f"""SELECT n.name FROM unnest(%(names)s::text[]) AS n(name),
              LATERAL (SELECT FROM effects WHERE receiver = n.name AND due_at <= now() LIMIT 1) due
              WHERE NOT EXISTS ({_PAUSE_OF} n.name)"""
    return [row["name"] for row in await session.rows(sql, names=list(receivers))]


async def receivers_backed_up(session: Session, receivers: Collection[str], size: int) -> set[str]:
    sql = """SELECT n.name FROM unnest(%(names)s::text[]) AS n(name),
             LATERAL (SELECT FROM effects WHERE receiver = n.name AND due_at <= now()
                      ORDER BY due_at OFFSET %(size)s - 1 LIMIT 1) due"""
    return {row["name"] for row in await session.rows(sql, names=list(receivers), size=size)}


async def add_journal_entries(session: Session, entries: Sequence[Entry]) -> None:
    await session.rows(_INSERT_JOURNAL, journal=as_json(_journal_rows(entries)))


def _journal_rows(entries: Iterable[Entry]) -> list[tuple[object, ...]]:
    return [
        (*entry._replace(actor=str(entry.actor)), isinstance(entry.actor, SignedIn))
        if entry.actor
        else entry
        for entry in entries
    ]


def _traced(book: Book, effects: Iterable[Effect]) -> list[Effect]:
    """Each joins the trace of the record behind it, or else of the call that it follows from."""
    if not tracing.is_on():
        return list(effects)
    by_origin = tracing.by_origin.get() or {}
    after = {
        effect.entity: effect.trace
        for key, effect in book.changed_effects.items()
        if key in book.heard
    }
    return [
        replace(
            effect,
            trace=by_origin.get(effect.origin or "") or effect.trace or after.get(effect.entity),
        )
        for effect in effects
    ]


async def _report_taken_keys(session: Session, book: Book, inserted: set[tuple[str, str]]) -> None:
    """Two entities claim the same business fact. The second gets no effect, and is told so."""
    taken = [effect for place, effect in book.new_effects.items() if place not in inserted]
    reviews = [review for effect in taken for review in book.reviews_of(effect.entity).values()]
    notice = Book(book.now, reviews=reviews)
    for effect in taken:
        reason = f"{effect.key} already belongs to another {effect.entity.partition(':')[0]}"
        notice.ask(effect.flow, effect.entity, ("taken", effect.key), reason, ("noted",))
    await save_book(session, notice)
