"""Publishing that can be awaited until every in-sync replica has the record."""

import asyncio
from collections.abc import Iterable, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

from confluent_kafka import KafkaError, KafkaException, Message, Producer

from paystream.errors import UnavailableError
from paystream.kafka.clients import new_client
from paystream.kafka.config import SILENCE_MS, client_config, topic_name
from paystream.settings import Settings
from paystream.tracing import HEADER
from schemas.codec import Codec
from schemas.topics import MAX_DEAD_LETTER_BYTES, Publication, Topic

_MAX_GATHER_SECONDS = 0.008


class Outgoing(NamedTuple):
    topic: Topic[Any]
    key: bytes
    value: bytes | None
    partition: int = -1
    """By default the key decides."""
    trace: str | None = None


class Publisher:
    """Use from one event loop. Concurrent callers share batches, and nothing is flushed."""

    def __init__(self, settings: Settings, codec: Codec) -> None:
        self.codec = codec
        self._settings = settings
        self._name_of = cache(partial(topic_name, settings))
        self._loop = asyncio.get_running_loop()
        self._producer = self._new_producer()
        self._polling: asyncio.TimerHandle | None = None
        self._idle_polls = 0
        self._gathered: list[tuple[Sequence[Outgoing], _Receipt]] = []
        self._gather_seconds = 0.0

    def encode(self, publication: Publication) -> Outgoing:
        topic, key, event = publication
        return Outgoing(topic, key.encode(), self.codec.encode(event))

    async def publish(self, publications: Iterable[Publication]) -> None:
        await self.send([self.encode(publication) for publication in publications])

    def send(self, records: Sequence[Outgoing]) -> "asyncio.Future[list[int]]":
        """Resolves to the records' offsets once all are acknowledged.

        It fails with UnavailableError within the publish timeout. Some may still have been written.
        """
        receipt = _Receipt(self._loop.create_future(), len(records))
        if not records:
            receipt.future.set_result([])
            return receipt.future
        if not self._gathered:
            self._loop.call_later(self._gather_seconds, self._produce_gathered)
        self._gathered.append((records, receipt))
        return receipt.future

    def close(self) -> None:
        if self._polling:
            self._polling.cancel()
        self._abandon(self._producer)

    def _produce_gathered(self) -> None:
        # A request costs the broker far more than a record. So a lone caller goes at once, and
        # the more callers there were last time, the longer the next ones wait for each other.
        gathered, self._gathered = self._gathered, []
        self._gather_seconds = min((len(gathered) - 1) * 0.001, _MAX_GATHER_SECONDS)
        for records, receipt in gathered:
            try:
                for index, (topic, key, value, partition, trace) in enumerate(records):
                    name, done = self._name_of(topic), partial(receipt.delivered, index)
                    if trace:
                        self._producer.produce(
                            name, value, key, partition, done, headers={HEADER: trace}
                        )
                    else:
                        self._producer.produce(name, value, key, partition, done)
            except BufferError:
                receipt.fail("the producer's queue is full")
            except KafkaException as error:
                receipt.fail(error.args[0].name())
                if error.args[0].code() == KafkaError._FATAL:
                    self._replace_producer()
        self._idle_polls = 0
        if self._polling is None:
            self._polling = self._loop.call_later(0.001, self._poll)

    def _poll(self) -> None:
        # Polled from the loop, because a polling thread must win the GIL for every report.
        try:
            self._idle_polls = 0 if self._producer.poll(0) else self._idle_polls + 1
        except (KafkaException, SystemError):
            self._replace_producer()
        pause = 0.001 if self._idle_polls < 100 else 0.02
        self._polling = self._loop.call_later(pause, self._poll) if len(self._producer) else None

    def _replace_producer(self) -> None:
        """An idempotent producer never recovers from a fatal error."""
        broken, self._producer = self._producer, self._new_producer()
        self._abandon(broken)

    @staticmethod
    def _abandon(producer: Producer) -> None:
        producer.purge()
        for _ in range(10):  # each purged record reports its failure, so no caller waits for ever
            try:
                producer.flush(0.1)
                return
            except (KafkaException, SystemError):
                continue

    def _new_producer(self) -> Producer:
        timeout_ms = int(self._settings.paystream_publish_timeout_seconds * 1000)
        config = client_config(self._settings) | {
            "acks": "all",
            "enable.idempotence": True,
            # librdkafka's own hash would put a key on another partition than Java's and Faust's.
            "partitioner": "murmur2_random",
            "linger.ms": 0,  # `send` does the gathering
            "message.timeout.ms": timeout_ms,
            "request.timeout.ms": timeout_ms,
            "socket.timeout.ms": max(timeout_ms, SILENCE_MS),
            "message.max.bytes": MAX_DEAD_LETTER_BYTES,
            "queue.buffering.max.kbytes": 128 << 10,
            "queue.buffering.max.messages": 0,
        }
        return new_client(Producer, config)


def written_at(error: KafkaError | None, message: Message) -> int | None:
    """The offset that a delivery report proves. Success without one proves nothing.

    librdkafka reports a refused batch as delivered once a later one is taken, trusting the broker
    to notice a gap. But a broker takes any sequence number from a producer that is new to it.
    """
    offset = None if error is not None else message.offset()
    return offset if offset is not None and offset >= 0 else None


class _Receipt:
    __slots__ = ("_offsets", "_pending", "future")

    def __init__(self, future: "asyncio.Future[list[int]]", count: int) -> None:
        self.future = future
        self._offsets = [-1] * count
        self._pending = count

    def delivered(self, index: int, error: KafkaError | None, message: Message) -> None:
        offset = written_at(error, message)
        if offset is None:
            self.fail(error.name() if error is not None else "no offset was given")
            return
        self._offsets[index] = offset
        self._pending -= 1
        if not self._pending and not self.future.done():
            self.future.set_result(self._offsets)

    def fail(self, cause: str) -> None:
        if not self.future.done():
            self.future.set_exception(UnavailableError(f"Kafka did not acknowledge ({cause})"))
