"""The topics' side of the pairing. These calls block: use a thread from async code."""

import threading
import time
from contextlib import suppress

from confluent_kafka import Consumer, KafkaError, KafkaException, TopicPartition

from paystream.errors import SetupError
from paystream.kafka.clients import new_client, unavailable
from paystream.kafka.config import lookup_config, topic_name
from paystream.kafka.reader import next_messages
from paystream.pairing.rules import standing_mark
from paystream.settings import Settings
from schemas.codec import BUILT_IN, UndecodableError
from schemas.events import SiteMark
from schemas.topics import SITE
from schemas.versions import versions_of

PARTITION = 0
"""Of every mark, whatever the topic has, so that adding partitions changes nothing."""

_LAST = 50
_SECONDS = 5
_FRAME = versions_of(SiteMark)[0].id.to_bytes(5)
_NO_SUCH_TOPIC = (
    KafkaError.UNKNOWN_TOPIC_OR_PART,
    KafkaError._UNKNOWN_TOPIC,
    KafkaError._UNKNOWN_PARTITION,
)


class Marks:
    def __init__(self, settings: Settings) -> None:
        self._name = topic_name(settings, SITE)
        self._config = lookup_config(settings)
        self._lock = threading.Lock()
        self._consumer: Consumer | None = None

    def standing(self) -> SiteMark | None:
        """None only if Kafka says that there is no mark."""
        with self._lock:
            consumer = self._consumer = self._consumer or new_client(Consumer, self._config)
            try:
                return standing_mark(self._last_marks(consumer))
            except KafkaException as error:
                self._consumer = None  # it could keep a leader that has left
                if error.args[0].code() == KafkaError.TOPIC_AUTHORIZATION_FAILED:
                    raise SetupError(
                        f"this Kafka user may not read {self._name}: grant its access again, with "
                        "`python -m ops.kafka_access ROLE PRINCIPAL`"
                    ) from None
                raise unavailable(error) from None

    def _last_marks(self, consumer: Consumer) -> list[SiteMark]:
        if error := consumer.list_topics(self._name, _SECONDS).topics[self._name].error:
            if error.code() in _NO_SUCH_TOPIC:
                return []
            raise KafkaException(error)
        first, end = consumer.get_watermark_offsets(TopicPartition(self._name, PARTITION), _SECONDS)
        if first == end:
            return []
        consumer.assign([TopicPartition(self._name, PARTITION, max(first, end - _LAST))])
        try:
            return _read_to(end, consumer)
        finally:
            consumer.unassign()


def _read_to(end: int, consumer: Consumer) -> list[SiteMark]:
    marks: list[SiteMark] = []
    deadline = time.monotonic() + _SECONDS
    while time.monotonic() < deadline:
        for message in next_messages(consumer, _LAST):
            if error := message.error():
                if error.code() == KafkaError._PARTITION_EOF:
                    return marks
                if error.code() == KafkaError.TOPIC_AUTHORIZATION_FAILED:
                    raise KafkaException(error)
                continue
            with suppress(UndecodableError):  # whichever registry gave it its id
                marks.append(BUILT_IN.decode(SiteMark, _FRAME + (message.value() or b"")[5:]))
            if (message.offset() or 0) >= end - 1:
                return marks
    raise KafkaException(KafkaError(KafkaError._TIMED_OUT))
