"""Finds a webhook in the log by its key and its time, so that no index of offsets is kept."""

import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from confluent_kafka import Consumer, KafkaException, TopicPartition, murmur2

from paystream.errors import UnavailableError
from paystream.kafka.clients import new_client
from paystream.kafka.closing import close_or_abandon
from paystream.kafka.config import lookup_config, topic_name
from paystream.kafka.reader import to_record
from paystream.settings import Settings
from schemas.codec import Codec, UndecodableError
from schemas.topics import Topic

_PATIENCE_SECONDS = 3.0
_PUBLISHED_WITHIN_MS = 30_000


class Wanted(NamedTuple):
    topic: Topic[Any]
    key: str
    event_id: str
    received_at: int


class Finder:
    """It blocks: use a thread from async code."""

    def __init__(self, settings: Settings, codec: Codec) -> None:
        self._settings = settings
        self._codec = codec
        self._lock = threading.Lock()
        config = lookup_config(settings) | {
            "max.partition.fetch.bytes": 64 << 10,
            "queued.min.messages": 1,
            "fetch.queue.backoff.ms": 1,
        }
        self._consumer = new_client(Consumer, config)

    def positions(self, wanted: Sequence[Wanted]) -> dict[str, str]:
        """By event id. One that has expired, or was published much later, is left out."""
        deadline = time.monotonic() + _PATIENCE_SECONDS
        if not self._lock.acquire(timeout=_PATIENCE_SECONDS):
            return {}
        try:
            found = ((it.event_id, self._find(it, deadline)) for it in wanted)
            return {event_id: position for event_id, position in found if position}
        except KafkaException as error:
            raise UnavailableError(f"Kafka did not answer ({error.args[0].name()})") from None
        finally:
            self._consumer.unassign()
            self._lock.release()

    def close(self) -> None:
        close_or_abandon(self._consumer)

    def _find(self, wanted: Wanted, deadline: float) -> str | None:
        if (left := deadline - time.monotonic()) <= 0:
            return None
        name, key = topic_name(self._settings, wanted.topic), wanted.key.encode()
        count = len(self._consumer.list_topics(name, left).topics[name].partitions)
        received_ms = wanted.received_at // 1000
        place = TopicPartition(name, murmur2(key, max(count, 1)), received_ms - 1)
        [start] = self._consumer.offsets_for_times([place], left)
        if start.offset < 0:
            return None
        self._consumer.assign([start])
        while (left := deadline - time.monotonic()) > 0:
            message = self._consumer.poll(left)
            if message is None or message.error():
                return None
            record = to_record(self._settings, message)
            if record.timestamp_ms > received_ms + _PUBLISHED_WITHIN_MS:
                return None
            with suppress(UndecodableError):
                is_ours = record.key == key and record.topic is wanted.topic
                if (
                    is_ours
                    and self._codec.decode(record.topic.record, record.value).event_id
                    == wanted.event_id
                ):
                    return record.position
        return None
