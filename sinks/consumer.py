"""The one consumer loop.

The order of durable steps: a batch's intents and dead letters commit in PostgreSQL, and only then
are its offsets stored for commit. A crash in between repeats the batch, which changes nothing.
"""

import asyncio
import time
from collections.abc import Awaitable, Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

from confluent_kafka import Consumer, KafkaException, TopicPartition

from paystream import metrics, tracing
from paystream.db.database import Database, Session
from paystream.dead_letters.store import add_dead_letters, decode_or_set_aside
from paystream.errors import SetupError, UnavailableError, describe
from paystream.kafka.admin import Offsets, as_commits
from paystream.kafka.clients import new_client
from paystream.kafka.closing import close_or_abandon
from paystream.kafka.config import consumer_config, topic_name
from paystream.kafka.gaps import Trail
from paystream.kafka.reader import next_messages, to_record
from paystream.kafka.record import Record
from paystream.logs import log
from paystream.settings import Settings
from paystream.waiting import until_available, wait_for_event
from schemas.codec import Codec, UndecodableError
from schemas.topics import READERS

_BATCH = 250  # no call goes out while the event loop works on one
_HEAD_START_SECONDS = 0.15
_PACE = {
    "auto.commit.interval.ms": 500,
    # A sink is slower than its fetches, so more would only sit in memory behind a backlog.
    "queued.min.messages": 4 * _BATCH,
    "fetch.max.bytes": 1 << 20,
    "max.partition.fetch.bytes": 64 << 10,
}
_GATHERING = {"fetch.min.bytes": 64 << 10, "fetch.wait.max.ms": 150}
_ASK_SECONDS = 5

Write = Callable[[Session, Sequence[tuple[Record, Any]]], Awaitable[None]]
"""Gets decoded records, inside a transaction. It must be safe to repeat, and make no call."""


@dataclass(frozen=True)
class Sink:
    """A consumer group's work. `READERS` in the topic catalogue says what it reads."""

    name: str
    write: Write
    on_written: Callable[[], None] = lambda: None
    is_backed_up: Callable[[], bool] = lambda: False
    reads_ahead: bool = False
    """Another consumer reads the same records. This one makes no dead letters, and gives the
    other a short head start, so that they seldom both do the work."""
    first_offsets: Callable[[], Offsets] | None = None


class SinkConsumer:
    """Reads one group's topics. A record that cannot be written becomes a dead letter."""

    def __init__(self, settings: Settings, database: Database, codec: Codec, sink: Sink) -> None:
        self._settings = settings
        self._database = database
        self._codec = codec
        self._sink = sink
        self._paused = False
        self._is_closing = False
        self._trails: dict[tuple[str, int], Trail] = {}
        self.has_joined = False
        config = consumer_config(settings, sink.name) | _PACE
        self._consumer = new_client(Consumer, config | (_GATHERING if sink.reads_ahead else {}))
        self._thread = ThreadPoolExecutor(1, f"consumer-{sink.name}")
        metrics.CONSUMER_PAUSED.labels(sink.name).set_function(lambda: self._paused)

    async def run(self, stopping: asyncio.Event) -> None:
        loop = asyncio.get_running_loop()
        topics = [topic_name(self._settings, topic) for topic in READERS[self._sink.name]]
        self._consumer.subscribe(topics, on_assign=self._on_assign)
        try:
            while not stopping.is_set():
                if records := await loop.run_in_executor(self._thread, self._wait, stopping):
                    if self._sink.reads_ahead:
                        await wait_for_event(stopping, _head_start_left(records))
                    traces = {record.position: record.trace for record in records if record.trace}
                    with tracing.writing(self._sink.name, traces):
                        await until_available(partial(self._write, records), stopping.is_set)
                    self._store_offsets(records)
                    self._sink.on_written()
        except UnavailableError:
            log.warning("stopping with a batch unwritten; it will be read again")
        finally:
            self._is_closing = True
            await loop.run_in_executor(self._thread, close_or_abandon, self._consumer)
            self._thread.shutdown()

    def _on_assign(self, consumer: Consumer, partitions: list[TopicPartition]) -> None:
        if self._sink.first_offsets:
            with suppress(KafkaException, UnavailableError):  # the first record is always safe
                _start_new_partitions(consumer, partitions, self._sink.first_offsets)
        self._trails.clear()
        consumer.assign(partitions)
        # librdkafka remembers a pause across rebalances, so state it either way.
        (consumer.pause if self._paused else consumer.resume)(partitions)
        self.has_joined = True

    def _wait(self, stopping: asyncio.Event) -> list[Record]:
        """An idle consumer stays on its thread, and so costs the event loop nothing."""
        while not (records := self._fetch()) and not (stopping.is_set() or self._is_closing):
            pass
        while not self._follow(records):
            if stopping.is_set() or self._is_closing:
                return []
            time.sleep(0.2)
        return records

    def _follow(self, records: list[Record]) -> bool:
        """Note any gap before or among them. False while the group's commits cannot be had."""
        places = [self._place_of(record) for record in records]
        if new := [TopicPartition(*place) for place in set(places).difference(self._trails)]:
            try:
                answers = self._consumer.committed(new, _ASK_SECONDS)
            except KafkaException:
                return False
            if any(answer.error for answer in answers):
                return False
            self._trails |= {place: Trail(commit) for place, commit in as_commits(answers).items()}
        for place, record in zip(places, records, strict=True):
            self._trails[place].passes(record.offset)
        return True

    def _place_of(self, record: Record) -> tuple[str, int]:
        return topic_name(self._settings, record.topic), record.partition

    def _fetch(self) -> list[Record]:
        if self._sink.is_backed_up() != self._paused:
            self._paused = not self._paused
            log.warning("paused" if self._paused else "resumed", consumer=self._sink.name)
            switch = self._consumer.pause if self._paused else self._consumer.resume
            switch(self._consumer.assignment())
        records = []
        for message in next_messages(self._consumer, _BATCH):
            if error := message.error():
                if error.fatal():
                    raise KafkaException(error)
                log.warning("consumer error", consumer=self._sink.name, error=error.name())
            else:
                records.append(to_record(self._settings, message))
        return records

    async def _write(self, records: list[Record]) -> None:
        async def work(session: Session) -> None:
            await self._sink.write(session, await self._decode(session, records))

        try:
            await self._database.atomically(work)
        except (UnavailableError, SetupError):
            raise
        except Exception as error:
            await self._find_the_culprit(records, error)

    async def _decode(self, session: Session, records: list[Record]) -> list[tuple[Record, Any]]:
        if not self._sink.reads_ahead:
            return await decode_or_set_aside(session, self._codec, self._sink.name, records)
        decoded = []
        for record in records:
            with suppress(UndecodableError):
                decoded.append((record, self._codec.decode(record.topic.record, record.value)))
        return decoded

    async def _find_the_culprit(self, records: list[Record], error: Exception) -> None:
        if len(records) > 1:
            middle = len(records) // 2
            await self._write(records[:middle])
            await self._write(records[middle:])
            return
        if self._sink.reads_ahead:
            log.error("record skipped", position=records[0].position, error=describe(error))
            return
        async with self._database.transaction() as session:
            letter = records[0].dead_letter(self._sink.name, describe(error))
            await add_dead_letters(session, [letter], publish=True)

    def _store_offsets(self, records: list[Record]) -> None:
        metrics.RECORDS.labels(self._sink.name).inc(len(records))
        ends = {self._place_of(record): record.offset + 1 for record in records}
        offsets = [TopicPartition(*at, *self._trails[at].commit(end)) for at, end in ends.items()]
        with suppress(KafkaException):  # the partition has moved; its new owner reads these again
            self._consumer.store_offsets(offsets=offsets)


def _head_start_left(records: list[Record]) -> float:
    """Nothing behind a backlog, and never more than the whole, whatever the clocks say."""
    if len(records) >= _BATCH:
        return 0.0
    age = time.time() - max(record.timestamp_ms for record in records) / 1000
    return min(max(_HEAD_START_SECONDS - age, 0.0), _HEAD_START_SECONDS)


def _start_new_partitions(
    consumer: Consumer, partitions: list[TopicPartition], first_offsets: Callable[[], Offsets]
) -> None:
    committed = consumer.committed(partitions, _ASK_SECONDS)
    if new := [
        (found.topic, found.partition)
        for found in committed
        if found.offset < 0 and not found.error
    ]:
        starts = first_offsets()
        if offsets := [TopicPartition(*place, starts[place]) for place in new if place in starts]:
            consumer.commit(offsets=offsets, asynchronous=False)
