"""Reading a stretch of the log without joining a group or moving its offsets."""

import time
from collections.abc import Generator, Iterator, Sequence
from datetime import datetime
from typing import Any, Literal, NamedTuple

from confluent_kafka import Consumer, KafkaError, Message, TopicPartition

from paystream import tracing
from paystream.errors import OperatorError, UnavailableError
from paystream.kafka.admin import Admin, Offsets
from paystream.kafka.clients import new_client
from paystream.kafka.closing import close_or_abandon
from paystream.kafka.config import consumer_config
from paystream.kafka.positions import OffsetOrTime
from paystream.kafka.record import Record
from paystream.settings import Settings
from schemas.topics import TOPICS, Topic

_STALL_SECONDS = 30


class Committed(NamedTuple):
    """Start where this consumer has got to."""

    consumer: str


Start = Literal["earliest", "latest"] | int | datetime | OffsetOrTime | Committed
Stretch = dict[tuple[str, int], range]
"""Offsets, by topic name and partition."""


def read_log(
    settings: Settings, topics: Sequence[Topic[Any]], start: Start, *, follow: bool = False
) -> Iterator[Record]:
    """Records from `start` to where the topics end now or, with `follow`, for ever."""
    yield from read_stretch(settings, find_stretch(Admin(settings), topics, start), follow=follow)


def find_stretch(
    admin: Admin,
    topics: Sequence[Topic[Any]],
    start: Start,
    until: Start = "latest",
    *,
    is_typed: bool = False,
) -> Stretch:
    """It stops just before the record at which a stretch from `until` would start.

    An offset that `is_typed` and lies beyond every partition is a slip, and is refused.
    """
    partitions = admin.partitions(topics)
    ends = admin.ends(partitions)
    if isinstance(start, int) and start > (longest := max(ends.values(), default=0)) and is_typed:
        raise OperatorError(
            f"{start} is taken as an offset, and no partition goes beyond {longest}. "
            "For a time, write it as 2026-03-02T12:00:00Z, yesterday or 1h"
        )
    starts, stops = (_start_offsets(admin, partitions, it, ends) for it in (start, until))
    return {place: range(starts[place], min(stops[place], end)) for place, end in ends.items()}


def read_stretch(
    settings: Settings, stretch: Stretch, *, follow: bool = False, patience: float = _STALL_SECONDS
) -> Generator[Record, None, None]:
    unread = {place for place, offsets in stretch.items() if follow or offsets}
    if not unread:
        return
    config = consumer_config(settings, "reader") | {
        "enable.auto.commit": False,
        "enable.partition.eof": not follow,
        "fetch.wait.max.ms": 500 if follow else 10,
    }
    consumer = new_client(Consumer, config)
    try:
        consumer.assign([TopicPartition(*place, stretch[place].start) for place in unread])
        heard_at = time.monotonic()
        while unread:
            for message in next_messages(consumer, 1000):
                place = (message.topic() or "", message.partition() or 0)
                if error := message.error():
                    if error.code() == KafkaError._PARTITION_EOF:
                        unread.discard(place)
                    continue
                record = to_record(settings, message)
                if follow or record.offset < stretch[place].stop:
                    yield record
                if not follow and place in unread and record.offset >= stretch[place].stop - 1:
                    unread.discard(place)
                    consumer.pause([TopicPartition(*place)])  # much may lie beyond the stretch
                heard_at = time.monotonic()
            if not follow and time.monotonic() - heard_at > patience:
                raise UnavailableError("Kafka stopped answering before the end of the topic")
    finally:
        close_or_abandon(consumer)


def next_messages(consumer: Consumer, limit: int) -> list[Message]:
    """Wait briefly for one message, then take what else is here. `consume` would wait to fill."""
    first = consumer.poll(0.2)
    return [] if first is None else [first, *consumer.consume(limit - 1, 0)]


def to_record(settings: Settings, message: Message) -> Record:
    topic = TOPICS[(message.topic() or "").removeprefix(settings.kafka_topic_prefix)]
    return Record(
        topic,
        message.partition() or 0,
        message.offset() or 0,
        message.timestamp()[1],
        message.key(),
        message.value(),
        tracing.in_headers(message.headers()) if tracing.is_on() else None,
    )


def _start_offsets(
    admin: Admin, partitions: list[TopicPartition], start: Start, ends: Offsets
) -> Offsets:
    if start == "latest":
        return ends
    if isinstance(start, Committed):
        return admin.committed(start.consumer, partitions)
    if isinstance(start, OffsetOrTime):
        start = start.in_a_log_of(max(ends.values(), default=0))
    if isinstance(start, datetime):
        found = admin.offsets_at(partitions, max(0, int(start.timestamp() * 1000)))
        return {place: offset if offset >= 0 else ends[place] for place, offset in found.items()}
    first = admin.beginnings(partitions)
    at_least = start if isinstance(start, int) else 0
    return {place: max(offset, at_least) for place, offset in first.items()}
