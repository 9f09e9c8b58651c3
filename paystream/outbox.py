"""Events that commit with the change they announce, and reach Kafka at least once, in order."""

import asyncio
from collections.abc import Iterable

from paystream.db.database import Database, Session, as_json
from paystream.errors import UnavailableError
from paystream.kafka.publisher import Outgoing, Publisher
from paystream.logs import log
from paystream.totals.store import Arrivals, add_to_totals
from paystream.waiting import wait_for_event
from schemas.codec import BUILT_IN
from schemas.topics import PAYMENT_EVENTS, TOPICS, Publication

_BATCH = 1000
_POLL_SECONDS = 0.5
_GATHER_SECONDS = 0.1

OUTBOX_INSERT = """
    INSERT INTO outbox (topic, key, value)
    SELECT r->>0, r->>1, decode(r->>2, 'base64') FROM jsonb_array_elements(%(outbox)s) AS r
"""
# The lock lets one relay run at a time, which keeps the order.
_TAKE = """
    DELETE FROM outbox WHERE seq = ANY(ARRAY(
        SELECT seq FROM outbox
        WHERE (SELECT pg_try_advisory_xact_lock('outbox'::regclass::oid::bigint))
          AND topic = ANY(%(topics)s)
        ORDER BY seq LIMIT %(limit)s))
    RETURNING seq, topic, key, value
"""


def outbox_rows(publications: Iterable[Publication]) -> list[tuple[str, str, bytes]]:
    return [(topic.name, key, BUILT_IN.encode(event)) for topic, key, event in publications]


async def add_to_outbox(session: Session, publications: Iterable[Publication]) -> None:
    if rows := outbox_rows(publications):
        await session.rows(OUTBOX_INSERT, outbox=as_json(rows))


class Relay:
    """Moves the outbox to Kafka. Every sinks process runs one, and they take turns."""

    def __init__(
        self, database: Database, publisher: Publisher, arrivals: Arrivals | None = None
    ) -> None:
        self._database = database
        self._publisher = publisher
        self._arrivals = arrivals
        self._woken = asyncio.Event()

    def wake(self) -> None:
        self._woken.set()

    async def run(self, stopping: asyncio.Event) -> None:
        while True:
            last_round = stopping.is_set()
            self._woken.clear()
            try:
                while await self.publish_batch() == _BATCH:
                    pass
            except UnavailableError as error:
                log.warning("unavailable, trying again", error=str(error))
            if last_round:
                return
            await wait_for_event(self._woken, _POLL_SECONDS)
            await wait_for_event(stopping, _GATHER_SECONDS)

    async def publish_batch(self) -> int:
        """The rows' deletion commits only after Kafka has acknowledged them."""
        reframe = self._publisher.codec.reframe
        async with self._database.transaction() as session:
            rows = await session.rows(_TAKE, limit=_BATCH, topics=list(TOPICS))
            rows.sort(key=lambda row: row["seq"])
            if payments := [row["value"] for row in rows if row["topic"] == PAYMENT_EVENTS.name]:
                await add_to_totals(session, payments, self._arrivals)
            await self._publisher.send(
                [Outgoing(TOPICS[r["topic"]], r["key"].encode(), reframe(r["value"])) for r in rows]
            )
        return len(rows)
