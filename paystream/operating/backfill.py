"""Brings into `payment_events` what is only in Kafka, such as all that an older release published.

It keeps following the topic, since that release's workers may run on, or be started again. It is
in no consumer group. Its offsets are stored after the events that they pass.
"""

import asyncio
from contextlib import closing, suppress
from datetime import timedelta
from functools import partial

from paystream.db.database import Session, as_json
from paystream.errors import SetupError
from paystream.kafka.reader import Stretch, find_stretch, read_stretch
from paystream.logs import log
from paystream.operating.origins import Origins
from paystream.services import Services
from paystream.totals.store import add_entries, entries_of
from paystream.waiting import repeat
from schemas.codec import UndecodableError
from schemas.events import PaymentEvent
from schemas.topics import PAYMENT_EVENTS

EVERY_SECONDS = 5

_READ_AT_ONCE = 10_000
_BATCH = 500
_PATIENCE_SECONDS = 10
# It only spares work: two processes that read the same records add them once.
_CLAIM = """UPDATE payment_backfill SET read_at = now()
            WHERE read_at IS NULL OR read_at NOT BETWEEN now() - %(rest)s AND now() RETURNING *"""
_FOUND = "UPDATE payment_backfill SET found = found + %(found)s, read_at = now()"
_PASSED = """UPDATE payment_backfill SET topic_id = %(topic_id)s, offsets = %(offsets)s,
                 searched = greatest(searched, %(searched)s)"""
_KNOWN = "SELECT id FROM payment_events WHERE id = ANY(%(ids)s)"


class Backfill:
    """Every sinks process runs one, and they take turns."""

    def __init__(self, services: Services) -> None:
        self._services = services
        self._origins = Origins(services.flows)

    async def run(self, stopping: asyncio.Event) -> None:
        async def take_turn() -> None:
            try:
                await self.catch_up(stopping, timedelta(seconds=EVERY_SECONDS - 1))
            except SetupError as error:  # such as a topic that is being made again
                log.warning("payments.events not followed", error=str(error))

        await repeat(take_turn, EVERY_SECONDS, stopping)

    async def catch_up(self, stopping: asyncio.Event, rest: timedelta = timedelta()) -> None:
        """To where the topic ends now, unless another process has read it within `rest`."""
        database = self._services.database
        async with database.session() as session:
            claimed = await session.rows(_CLAIM, rest=rest)
        if not claimed:
            return
        # Kafka has acknowledged all that `published` counts, so it lies before the ends found next.
        [state] = claimed
        topic_id, unread = await asyncio.to_thread(
            self._unread, state["topic_id"], state["offsets"]
        )
        while not stopping.is_set():
            size = max(_READ_AT_ONCE // max(sum(map(bool, unread.values())), 1), 1)
            part = {place: offsets[:size] for place, offsets in unread.items()}
            unread = {place: offsets[size:] for place, offsets in unread.items()}
            events = await asyncio.to_thread(self._read, part)
            for first in range(0, len(events), _BATCH):
                await database.atomically(partial(self._add, events=events[first : first + _BATCH]))
            is_at_the_end = not any(unread.values())
            async with database.session() as session:
                await session.write(
                    _PASSED,
                    topic_id=topic_id,
                    offsets=as_json({number: it.start for (_, number), it in unread.items()}),
                    searched=state["published"] if is_at_the_end else 0,
                )
            if is_at_the_end:
                return

    def _unread(self, known_id: str | None, passed: dict[str, int]) -> tuple[str, Stretch]:
        admin = self._services.admin
        topic_id, unread = admin.topic_id(PAYMENT_EVENTS), {}
        for place, kept in find_stretch(admin, [PAYMENT_EVENTS], "earliest").items():
            start = passed.get(str(place[1]), 0) if topic_id == known_id else 0
            unread[place] = range(start, kept.stop) if kept.start <= start <= kept.stop else kept
        return topic_id, unread

    def _read(self, part: Stretch) -> list[PaymentEvent]:
        """`paystream export` names the records that cannot be decoded."""
        services, events = self._services, []
        with closing(read_stretch(services.settings, part, patience=_PATIENCE_SECONDS)) as records:
            for record in records:
                with suppress(UndecodableError):
                    events.append(services.codec.decode(PaymentEvent, record.value))
        return events

    async def _add(self, session: Session, events: list[PaymentEvent]) -> None:
        # Nearly always the outbox has added them all, and then nobody has to wait for us.
        ids = [event.event_id for event in events if "\0" not in event.event_id]
        known = {row["id"] for row in await session.rows(_KNOWN, ids=ids)}
        if new := [event for event in events if event.event_id not in known]:
            entries = await entries_of(session, new, self._origins.arrivals)
            await session.write(_FOUND, found=await add_entries(session, entries))
