"""Replaying any consumer, beside the running ones."""

import asyncio
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import islice

import msgspec

from paystream.carts import replay as carts
from paystream.carts.replay import Replayed, note_replay
from paystream.db.database import Session, as_json
from paystream.dead_letters.store import decode_or_set_aside
from paystream.effects.interfaces import Receiver
from paystream.effects.model import Decision, Done, Effect, NotYet, Outcome
from paystream.errors import OperatorError, describe
from paystream.kafka.positions import parse_start
from paystream.kafka.reader import Start, find_stretch, read_stretch
from paystream.kafka.record import Record
from paystream.operating.receivers import REPLAYS
from paystream.operating.replays import KIND, ReplayRequest
from paystream.services import Services
from schemas.topics import READERS
from sinks.consumer import Write
from sinks.wiring import Part, retry_policy

_MAX_SHOWN = 100
_INSERTED = """
    SELECT coalesce(sum(pg_stat_get_xact_tuples_inserted(name::regclass)), 0)::int
    FROM unnest(ARRAY['effects', 'ledger_transfers']) AS name
"""


class _UndoError(Exception):
    """Rolls a dry run back."""


async def replay_consumer(
    services: Services,
    parts: Callable[[], Sequence[Part]],
    consumer: str,
    start: Start,
    cart: str | None,
    decision: Decision | None,
    on_progress: Callable[[int], None] = lambda _: None,
) -> Replayed:
    """Without a decision it is a dry run."""
    if consumer in carts.CONSUMERS or cart is not None:
        return await carts.replay(
            services, consumer, start, cart_token=cart, decision=decision, on_progress=on_progress
        )
    writers = {part.name: part.write for part in parts() if part.write}
    if consumer not in writers:
        raise OperatorError(f"the consumers that are on are: streams, {', '.join(writers)}")
    return await _replay_sink(services, consumer, writers[consumer], start, decision)


@dataclass(frozen=True)
class ReplayHandler:
    """Runs the replays that the console and `/v1` ask for."""

    services: Services
    parts: Sequence[Part]

    async def perform(self, effect: Effect) -> Outcome:
        asked = msgspec.json.decode(effect.request, type=ReplayRequest)
        decision = None if asked.dry_run else asked.decision
        try:
            where = asked.consumer, parse_start(asked.start), asked.cart
            report = await replay_consumer(self.services, lambda: self.parts, *where, decision)
        except Exception as error:  # whoever asked is watching, and can ask again
            return Done(as_json({"error": describe(error)}))
        report.effects = [it for it in report.effects if it["state"] == "new"][:_MAX_SHOWN]
        return Done(as_json({"report": vars(report) | {"counts": dict(report.counts)}}))

    async def settle(self, effect: Effect) -> Outcome:
        return NotYet("it was cut off, and is safe to repeat", wait=0)


def part(services: Services, others: Sequence[Part]) -> Part:
    handlers = {KIND: ReplayHandler(services, others)}
    return Part(REPLAYS, receiver=Receiver(REPLAYS, handlers, 1, retry_policy(services.settings)))


async def _replay_sink(
    services: Services, consumer: str, write: Write, start: Start, decision: Decision | None
) -> Replayed:
    """Its records each stand alone, so nothing is folded. `new` counts ledger transfers too."""
    report = Replayed()
    find = partial(find_stretch, services.admin, READERS[consumer], start, is_typed=True)
    records = read_stretch(services.settings, await asyncio.to_thread(find))
    while batch := await asyncio.to_thread(lambda: list(islice(records, 200))):
        work = partial(_write, services, consumer, write, batch, decision is None)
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
