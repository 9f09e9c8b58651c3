"""Replaying a sink whose records each stand alone, so that there is nothing to fold first."""

import asyncio
from contextlib import suppress
from functools import partial
from itertools import islice

from paystream.carts.replay import Replayed, note_replay
from paystream.db.database import Session
from paystream.dead_letters.store import decode_or_set_aside
from paystream.effects.model import Decision
from paystream.errors import OperatorError
from paystream.kafka.reader import Start, read_log
from paystream.kafka.record import Record
from paystream.services import Services
from schemas.topics import READERS
from sinks.consumer import Write
from sinks.role import parts_of

_INSERTED = """
    SELECT coalesce(sum(pg_stat_get_xact_tuples_inserted(name::regclass)), 0)::int
    FROM unnest(ARRAY['effects', 'ledger_transfers']) AS name
"""


class _UndoError(Exception):
    """Rolls a dry run back."""


async def replay_sink(
    services: Services, consumer: str, start: Start, decision: Decision | None
) -> Replayed:
    """Without a decision it is a dry run. `new` counts effects and ledger transfers."""
    writers = {part.name: part.write for part in parts_of(services) if part.write}
    if consumer not in writers:
        raise OperatorError(f"the consumers that are on are: streams, {', '.join(writers)}")
    report = Replayed()
    records = read_log(services.settings, READERS[consumer], start)
    while batch := await asyncio.to_thread(lambda: list(islice(records, 200))):
        work = partial(_write, services, consumer, writers[consumer], batch, decision is None)
        new, unreadable = await services.database.atomically(work)
        report.records += len(batch)
        report.unreadable += unreadable
        report.counts["new"] += new
    if decision:
        await note_replay(services, "replay", consumer, start, decision)
    return report


async def _write(
    services: Services,
    consumer: str,
    write: Write,
    batch: list[Record],
    is_dry: bool,
    session: Session,
) -> tuple[int, int]:
    with suppress(_UndoError):
        async with session.savepoint():
            decoded = await decode_or_set_aside(session, services.codec, consumer, batch)
            before = await session.value(_INSERTED)
            await write(session, decoded)
            counts = await session.value(_INSERTED) - before, len(batch) - len(decoded)
            if is_dry:
                raise _UndoError
    return counts
