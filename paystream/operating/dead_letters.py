"""Listing, redriving and discarding dead letters."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from dataclasses import dataclass
from datetime import datetime
from itertools import islice
from typing import TypedDict

import msgspec

from paystream.carts.join import row_of
from paystream.carts.mending import check_the_mend
from paystream.catalogue import Routes
from paystream.db.database import Session
from paystream.dead_letters.store import INDEXER, decode_or_set_aside, index_letters
from paystream.dead_letters.unused import matter_of, reviews_of_letter
from paystream.effects.book import Entry
from paystream.effects.model import Decision
from paystream.effects.operator import revive
from paystream.effects.store import add_journal_entries, review_while
from paystream.errors import NotFoundError, OperatorError, UnusableError
from paystream.flows import DISPOSITIONS
from paystream.kafka.reader import Committed, read_log
from paystream.operating.corrections import Correction, correct
from paystream.operating.paging import Page, page_of, read_cursor
from paystream.privacy import MASK, masked_text, readable
from paystream.services import Services
from paystream.webhooks.body import MAX_BODY_BYTES, read_text
from paystream.webhooks.source import Delivery, Source
from schemas.codec import BUILT_IN, UndecodableError
from schemas.events import DeadLetter
from schemas.topics import JOIN_SOURCES, READERS, TOPICS, UNHANDLED, WAY_INTO_TABLE, Publication

# A reason, less the ids and indexes in it. A status code has too few digits to be taken for one.
_CAUSE = r"""btrim(left(regexp_replace(
    reason, '[\w-]*\d{5}[\w-]*|(?<=\[)\d+(?=\])|\m[a-z]+_[0-9a-f]{20}\M', '…', 'g'), 400))"""

NoteEdit = Callable[[Session, DeadLetter, Correction], Awaitable[None]]
"""Called in the transaction that closes the letter, once its corrected body has proved usable."""


class ListedLetter(TypedDict):
    id: str
    consumer: str
    state: str
    reason: str
    created_at: datetime


class CauseRow(TypedDict):
    consumer: str
    cause: str
    count: int
    oldest: datetime
    newest: datetime
    example: str


class LetterRow(TypedDict):
    """A dead letter with its bytes as text, and its time in ISO 8601."""

    id: str
    consumer: str
    reason: str
    attempts: int
    received_at: str
    payload: str
    topic: str | None
    partition: int | None
    offset: int | None
    key: str | None
    route: str | None
    charset: str | None
    effect_key: str | None


@dataclass(frozen=True)
class Filter:
    """Which dead letters. A field that is None does not narrow them."""

    state: str | None = "open"
    consumer: str | None = None
    reason_contains: str | None = None
    since: datetime | None = None
    cause: str | None = None
    until: datetime | None = None


async def catch_up(services: Services) -> None:
    """Index the letters that no sink has read yet, so that a list is whole even with none up."""
    records = read_log(services.settings, READERS[INDEXER], Committed(INDEXER))
    while batch := await asyncio.to_thread(lambda: list(islice(records, 200))):
        async with services.database.transaction() as session:
            decoded = await decode_or_set_aside(session, services.codec, INDEXER, batch)
            await index_letters(session, decoded)


async def list_letters(
    session: Session, where: Filter, limit: int | None = 100, after: str | None = None
) -> list[ListedLetter]:
    since, last_id = read_cursor(after)
    return await session.structs(
        ListedLetter,
        f"""SELECT id, consumer, state, reason, created_at FROM dead_letters
            WHERE state = coalesce(%(state)s, state) AND consumer = coalesce(%(consumer)s, consumer)
              AND strpos(lower(reason), lower(%(reason)s)) > 0
              AND coalesce({_CAUSE} = %(cause)s, true)
              AND created_at >= coalesce(%(since)s, created_at)
              AND created_at <= coalesce(%(until)s, created_at)
              AND (created_at, id) > (%(after)s, %(id)s)
            ORDER BY created_at, id LIMIT %(limit)s""",
        state=where.state,
        consumer=where.consumer,
        reason=where.reason_contains or "",
        cause=where.cause,
        since=where.since,
        until=where.until,
        after=since,
        id=last_id,
        limit=limit,
    )


async def page_of_letters(
    session: Session, where: Filter, after: str | None, limit: int
) -> Page[ListedLetter]:
    return page_of(await list_letters(session, where, limit + 1, after), limit, "created_at", "id")


async def list_causes(session: Session, after: str | None, limit: int) -> Page[CauseRow]:
    """The open letters in groups, the one with the oldest letter first."""
    since, last_id = read_cursor(after)
    rows = await session.structs(
        CauseRow,
        f"""SELECT consumer, {_CAUSE} AS cause, count(*), min(created_at) AS oldest,
                   max(created_at) AS newest, min(id) AS example
            FROM dead_letters WHERE state = 'open' GROUP BY 1, 2
            HAVING (min(created_at), min(id)) > (%(after)s, %(id)s)
            ORDER BY oldest, example LIMIT %(limit)s""",
        after=since,
        id=last_id,
        limit=limit + 1,
    )
    return page_of(rows, limit, "oldest", "example")


async def load_letter(
    session: Session, letter_id: str, *, lock: bool = False
) -> tuple[DeadLetter, str]:
    """The letter and its state."""
    sql = "SELECT letter, state FROM dead_letters WHERE id = %(id)s" + " FOR UPDATE" * lock
    rows = await session.rows(sql, id=letter_id) if letter_id.isprintable() else []
    if not rows:
        raise NotFoundError(f"there is no dead letter {letter_id!r}")
    return BUILT_IN.decode(DeadLetter, rows[0]["letter"]), rows[0]["state"]


def describe_letter(letter: DeadLetter, *, reveal: bool = False) -> LetterRow:
    shown = msgspec.convert(readable(letter, reveal=reveal), LetterRow)
    if not reveal and (letter.route or letter.effect_key):
        shown["payload"] = masked_text(text_of(letter))
    return shown


def text_of(letter: DeadLetter) -> str:
    try:
        return read_text(letter.payload, letter.charset)
    except UnusableError:
        return letter.payload.decode(errors="backslashreplace")


async def redrive(
    services: Services,
    letter_id: str,
    decision: Decision,
    corrected: bytes | None = None,
    note_edit: NoteEdit | None = None,
) -> None:
    """Try again. Every path is idempotent, so a crash half-way is mended by running it again.

    Where `corrected` has a mask as `describe_letter` showed it, the letter's own value is used.
    """
    async with _closing(services, letter_id, "redriven", decision) as (session, letter):
        if corrected is not None and letter.route is None:
            raise OperatorError("only a webhook's body can be replaced")
        if letter.effect_key:
            await revive(session, services.planners, letter.effect_key, decision)
            return
        try:
            correction = None if corrected is None else _corrected(letter, corrected)
            if letter.route:
                publication = _parse_again(services, letter, correction)
            else:
                publication = _decode_again(services, letter)
        except (UnusableError, UndecodableError) as error:
            raise OperatorError(f"{letter_id} is still unusable: {error}") from None
        if correction:
            await check_the_mend(session, publication.event, text_of(letter))
        if correction and note_edit:
            await note_edit(session, letter, correction)
        await services.publisher.publish([publication])


async def discard(services: Services, letter_id: str, decision: Decision) -> None:
    """Take a letter off the list. It stays on record, and can still be redriven."""
    async with _closing(services, letter_id, "discarded", decision):
        pass


@asynccontextmanager
async def _closing(
    services: Services, letter_id: str, state: str, decision: Decision
) -> AsyncIterator[tuple[Session, DeadLetter]]:
    async with services.database.transaction() as session:
        letter, present = await load_letter(session, letter_id, lock=True)
        if present in (state, "redriven"):
            raise OperatorError(f"{letter_id} is already {present}")
        yield session, letter
        sql = "UPDATE dead_letters SET state = %(state)s WHERE id = %(id)s"
        await session.rows(sql, state=state, id=letter_id)
        for entity in await reviews_of_letter(session, letter_id):
            await review_while(session, DISPOSITIONS, entity, matter_of(letter_id), None)
        entry = Entry(f"letter:{letter_id}", letter_id, state, decision.reason, decision.actor)
        await add_journal_entries(session, [entry])


def source_of(services: Services, letter: DeadLetter) -> tuple[Source, str]:
    """With the path at which it came."""
    if found := Routes(services.settings).find(letter.route or ""):
        return found
    raise UnusableError("no provider serves its route")


def _corrected(letter: DeadLetter, edited: bytes) -> Correction:
    if len(edited) > MAX_BODY_BYTES:
        raise UnusableError("the corrected body is over 1 MiB")
    return correct(text_of(letter), read_text(edited, letter.charset))


def _parse_again(
    services: Services, letter: DeadLetter, correction: Correction | None
) -> Publication:
    source, path = source_of(services, letter)
    body = correction.body if correction else letter.payload
    # The first time of receipt stands, so an old KYC cannot overtake a newer one.
    publication = source.parse(Delivery(path, body, letter.received_at, letter.charset))
    fields = readable(publication.event, reveal=True)
    if correction and publication.topic is UNHANDLED:  # the letter would close, and nothing follow
        raise UnusableError(f"nothing would act on the corrected body: {fields['reason']}")
    # The ingress blanks what looks like a credential before it keeps a body.
    for name, value in fields.items():
        if name != "raw_body" and MASK in str(value).lower():
            raise UnusableError(f"{name}: it holds a mask, and not the real value")
    return publication


def _decode_again(services: Services, letter: DeadLetter) -> Publication:
    topic = TOPICS.get(letter.topic or "")
    if topic is None:
        raise UnusableError("it names no topic of ours")
    event = services.codec.decode(topic.record, letter.payload)
    topic = WAY_INTO_TABLE.get(topic, topic)
    key = row_of(event)[1] if topic in JOIN_SOURCES else (letter.key or b"").decode(errors="ignore")
    return Publication(topic, key, event)
