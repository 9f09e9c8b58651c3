"""Faust's Kafka consumer, changed to hand its agent whole batches and to commit only behind it.

Faust acknowledges an event that raised, skips one that fails to decode, commits after a flush
that gives up, and can commit past a gap. It also spends four tasks on every record. So records
take this path instead:

1. Fetch, and release what is aligned in time.
2. Hand it to the agent. Ten times a second, ask for a checkpoint, and wait until it is durable.
3. Only then note the offsets behind it for the next commit.

Whenever records are dropped, the next fetch starts again from the committed offsets, with tables
that have been brought up to them.
"""

import asyncio
import time
from collections.abc import Awaitable, Callable
from typing import Any

import uvloop
from aiokafka import TopicPartition
from aiokafka.errors import KafkaError
from faust.transport.drivers import aiokafka as driver
from faust.types import TP

from paystream import tracing
from paystream.errors import UnavailableError, describe
from paystream.kafka.gaps import Commit, Trail
from paystream.kafka.record import Record
from paystream.logs import log
from schemas.topics import Topic
from streams.alignment import Aligner, Place
from streams.fetcher import FETCH_WAIT_MS, SourceFetcher

_CHECKPOINT_SECONDS = 0.1
_COMMIT_SECONDS = 0.5
_GROUP_POLL_SECONDS = 2
_REQUEST_SECONDS = 5


class _ConsumerThread(driver.AIOKafkaConsumerThread):
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, thread_loop=uvloop.new_event_loop(), **kwargs)

    def _create_worker_consumer(self, transport: Any) -> Any:
        consumer = super()._create_worker_consumer(transport)
        consumer._fetch_max_wait_ms = FETCH_WAIT_MS  # Faust has no setting for it
        return consumer


class BatchConsumer(driver.Consumer):
    sources: dict[str, Topic[Any]]
    """By their names in Kafka."""
    handle: Callable[[list[Record], bool], Awaitable[None]]
    """Takes records, and whether to end with a checkpoint. It may raise UnavailableError."""
    forget: Callable[[], None]
    """Drops what was handled since the last checkpoint."""
    after_checkpoint: Callable[[set[int]], Awaitable[None]]
    """Gets the partitions that are ours. No batch or rebalance runs meanwhile."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.progressed_at = time.monotonic()
        self._working = asyncio.Lock()
        self._assigned: dict[TopicPartition, Place] | None = None
        self._fetcher = SourceFetcher(self.app)
        self._aligner = Aligner()
        self._must_rewind = False
        self._is_restored = False
        self._handled: dict[Place, int] = {}
        self._checkpointed_at = 0.0
        self._trails: dict[TopicPartition, Trail] = {}
        self._durable: dict[TopicPartition, Commit] = {}
        self._committed_at = 0.0
        self._polled_at = 0.0

    @property
    def is_steady(self) -> bool:
        """The partitions are settled and their tables restored."""
        return self._is_settled and (self._is_restored or not self._assigned)

    @property
    def _is_settled(self) -> bool:
        return self._assigned is not None and not self.app.rebalancing

    async def drain(self) -> None:
        """Finish the batch in hand, commit what is durable, and stop until the next assignment."""
        async with self._working:
            self._assigned = None
            await self._commit_durable()
            self._durable.clear()

    async def on_partitions_revoked(self, revoked: set[TP]) -> None:
        self.progressed_at = time.monotonic()
        await self.drain()
        await super().on_partitions_revoked(revoked)

    async def on_partitions_assigned(self, assigned: set[TP], generation_id: int = 0) -> None:
        self.progressed_at = time.monotonic()
        self.app.rebalancing = True  # the end of an overtaken recovery may have cleared it
        self._must_rewind, self._is_restored = True, False
        self._assigned = {
            TopicPartition(*tp): (self.sources[tp.topic], tp.partition)
            for tp in assigned
            if tp.topic in self.sources
        }
        await super().on_partitions_assigned(assigned, generation_id)

    async def on_stop(self) -> None:
        await super().on_stop()
        await self._fetcher.stop()

    def verify_event_path(self, now: float, tp: TP) -> None:
        """Faust's check for stuck streams watches the path that our records do not take."""

    def _new_consumer_thread(self) -> _ConsumerThread:
        return _ConsumerThread(self, loop=self.loop, beacon=self.beacon)

    async def _wait_next_records(self, timeout: float) -> tuple[Any, Any]:
        while not (self.should_stop or self.app.should_stop):
            if self._is_settled:
                self.progressed_at = time.monotonic()
                await self._turn(self._assigned or {})
            else:
                await asyncio.sleep(0.02)
        return None, None

    async def _turn(self, assigned: dict[TopicPartition, Place]) -> None:
        try:
            await self._stay_in_the_group(list(assigned))
            if not assigned:
                await self._fetcher.stop()
                await asyncio.sleep(0.1)
                return
            if self._must_rewind:
                self._must_rewind, self._aligner = False, Aligner()
                self._handled.clear()
                self.forget()
                offsets = await self._in_thread(self._hand_over, list(assigned))
                if not await self._restore_tables(assigned):
                    self._must_rewind = True
                    return
                await _bounded(self._fetcher.start_at, offsets)
            wanted = [tp for tp, place in assigned.items() if not self._aligner.holds(place)]
            fetched = await _bounded(self._fetcher.fetch, wanted)
            behind = self._fetcher.behind()
            async with self._working:
                if not self._still_has(assigned):
                    self._must_rewind = True
                    return
                for tp, messages in fetched.items():
                    for message in messages:
                        self._trails[tp].passes(message.offset)
                    self._aligner.add(assigned[tp], _records(assigned[tp], messages))
                await self._process(self._aligner.release(assigned[tp] for tp in behind), assigned)
        except UnavailableError as error:
            log.warning("unavailable, trying again", error=str(error))
            self._must_rewind = True
            await asyncio.sleep(0.5)

    def _still_has(self, assigned: dict[TopicPartition, Place]) -> bool:
        return self._assigned is assigned and self._is_settled

    async def _restore_tables(self, assigned: dict[TopicPartition, Place]) -> bool:
        """Take in every write behind the committed offsets, which must have been read first.

        Faust's recovery is off: it reads the offsets last, when another worker may have moved them,
        and it can drop changelog records that it has queued.
        """
        tables = {it.changelog_topic.get_topic_name(): it for it in self.app.tables.values()}
        if not self._still_has(assigned):
            return False
        starts = {
            TopicPartition(name, partition): table.mark(partition) + 1
            for name, table in tables.items()
            for partition in {tp.partition for tp in assigned}
        }
        await _bounded(self._fetcher.start_at, starts)
        ends = await _bounded(self._fetcher.ends)
        while unread := await _bounded(self._fetcher.short_of, ends):
            await self._stay_in_the_group(list(assigned))
            fetched = await _bounded(self._fetcher.fetch, unread)
            if not self._still_has(assigned):
                return False
            for tp, messages in fetched.items():
                tables[tp.topic].restore(tp.partition, messages)
                self.progressed_at = time.monotonic()
        self._is_restored = self._still_has(assigned)
        return self._is_restored

    async def _process(self, records: list[Record], assigned: dict[TopicPartition, Place]) -> None:
        checkpoint = time.monotonic() - self._checkpointed_at > _CHECKPOINT_SECONDS
        self._handled |= {(record.topic, record.partition): record.offset + 1 for record in records}
        if records or (checkpoint and self._handled):
            await self.handle(records, checkpoint)
        if not checkpoint:
            return
        self._checkpointed_at = time.monotonic()
        ends, self._handled = self._handled, {}
        self._durable |= {
            tp: self._trails[tp].commit(ends[place]).terminated()
            for tp, place in assigned.items()
            if place in ends
        }
        if time.monotonic() - self._committed_at > _COMMIT_SECONDS:
            await self._commit_durable()
            await self.after_checkpoint({tp.partition for tp in assigned})

    async def _commit_durable(self) -> None:
        self._committed_at = time.monotonic()
        if not self._durable:
            return
        try:
            await self._in_thread(self._kafka.commit, dict(self._durable))
            self._durable.clear()
        except UnavailableError as error:
            log.warning("offsets not committed", error=str(error))

    async def _in_thread(self, call: Callable[..., Awaitable[Any]], *args: Any) -> Any:
        return await self._thread.call_thread(_bounded, call, *args)

    @property
    def _kafka(self) -> Any:
        return self._thread._ensure_consumer()

    async def _hand_over(self, partitions: list[TopicPartition]) -> dict[TopicPartition, int]:
        """Stop Faust's consumer fetching these, and give their committed offsets."""
        # `committed` would drop the metadata, which holds the gaps.
        found = await self._kafka._coordinator.fetch_committed_offsets(partitions)
        commits = {tp: Commit(it.offset, it.metadata or "") for tp, it in found.items()}
        commits = {tp: commits.get(tp, Commit()) for tp in partitions}
        self._trails = {tp: Trail(commit) for tp, commit in commits.items()}
        self._kafka.pause(*filter(self._kafka.assignment().__contains__, partitions))
        return {tp: max(commit.offset, 0) for tp, commit in commits.items()}

    async def _stay_in_the_group(self, assigned: list[TopicPartition]) -> None:
        """A member that does not poll leaves its group, and never hears of the group's errors."""
        if time.monotonic() - self._polled_at > _GROUP_POLL_SECONDS:
            self._polled_at = time.monotonic()
            await self._in_thread(self._kafka.getmany, *assigned)


async def _bounded(call: Callable[..., Awaitable[Any]], *args: Any) -> Any:
    # aiokafka retries for ever, and asserts when a rebalance takes a partition meanwhile.
    try:
        async with asyncio.timeout(_REQUEST_SECONDS):
            return await call(*args)
    except (KafkaError, TimeoutError, AssertionError) as error:
        raise UnavailableError(f"Kafka did not answer ({describe(error)})") from None


def _records(place: Place, messages: list[Any]) -> list[Record]:
    topic, partition = place
    is_traced = tracing.is_on()
    return [
        Record(
            topic,
            partition,
            m.offset,
            m.timestamp,
            m.key,
            m.value,
            tracing.in_headers(m.headers) if is_traced else None,
        )
        for m in messages
    ]
