"""The index of dead letters. The topics hold the letters; this adds what became of each."""

from collections.abc import Iterable, Sequence
from typing import Any

from paystream import metrics
from paystream.db.database import Session, as_json
from paystream.kafka.record import Record
from paystream.logs import log
from paystream.outbox import add_to_outbox
from schemas.codec import BUILT_IN, Codec, UndecodableError
from schemas.events import DeadLetter
from schemas.topics import DEAD_LETTERS, Publication

INDEXER = "dead-letters"

_INSERT = """
    INSERT INTO dead_letters (id, consumer, reason, letter)
    SELECT r->>0, r->>1, r->>2, decode(r->>3, 'base64') FROM jsonb_array_elements(%(letters)s) AS r
    ON CONFLICT (id) DO NOTHING
    RETURNING id
"""


async def add_dead_letters(
    session: Session, letters: Sequence[DeadLetter], *, publish: bool
) -> None:
    """Index letters. With `publish`, the new ones also go to their topic through the outbox."""
    if not letters:
        return
    by_id = {letter.id: letter for letter in reversed(letters)}
    rows = [
        (letter.id, letter.consumer, letter.reason.replace("\0", " "), BUILT_IN.encode(letter))
        for _, letter in sorted(by_id.items())
    ]
    new = [by_id[row["id"]] for row in await session.rows(_INSERT, letters=as_json(rows))]
    if publish:
        await add_to_outbox(session, map(_publication, new))
        for letter in new:
            metrics.DEAD_LETTERS.labels(letter.consumer).inc()
            log.warning("dead letter", id=letter.id, consumer=letter.consumer, reason=letter.reason)


async def discard_open_letters(session: Session, ids: Sequence[str]) -> None:
    sql = "UPDATE dead_letters SET state = 'discarded' WHERE id = ANY(%(ids)s) AND state = 'open'"
    await session.write(sql, ids=list(ids))


def _publication(letter: DeadLetter) -> Publication:
    """An added flow has no topic of its own."""
    return Publication(DEAD_LETTERS.get(letter.consumer, DEAD_LETTERS[INDEXER]), letter.id, letter)


async def decode_or_set_aside(
    session: Session, codec: Codec, consumer: str, records: Iterable[Record]
) -> list[tuple[Record, Any]]:
    """Each record with its event. One that cannot be decoded becomes a dead letter instead."""
    decoded, letters = [], []
    for record in records:
        if record.is_tombstone:
            continue
        try:
            decoded.append((record, codec.decode(record.topic.record, record.value)))
        except UndecodableError as error:
            letters.append(record.dead_letter(consumer, str(error)))
    await add_dead_letters(session, letters, publish=True)
    return decoded


async def index_letters(session: Session, decoded: Sequence[tuple[Record, Any]]) -> None:
    await add_dead_letters(session, [letter for _, letter in decoded], publish=False)
