"""How near each group's oldest unread record is to being deleted. These calls block."""

import time
from collections import defaultdict
from collections.abc import Collection, Iterator
from statistics import fmean
from typing import NamedTuple

from confluent_kafka import TopicPartition

from paystream.kafka.admin import Admin, is_in_memory
from paystream.kafka.needs import DAY_MS, TopicState
from paystream.kafka.reader import Stretch, read_stretch
from paystream.operating.lost_records import is_owed
from paystream.resources import Resources
from paystream.settings import Settings
from schemas.topics import MAX_DEAD_LETTER_BYTES, READERS

_STEPS = 10
_SAMPLE = 50
_ASK_SECONDS = 5


class Used(NamedTuple):
    consumer: str
    topic: str
    setting: str
    share: float
    """Of the topic's limit, in its worst partition. At 1 Kafka may delete unread records."""


def retention_used(resources: Resources, on: Collection[str]) -> list[Used]:
    """For each topic that has a limit. `on` are the groups that should run."""
    admin, settings = resources.admin, resources.settings
    cluster = admin.metadata()
    if is_in_memory(cluster):
        return []
    found: list[Used] = []
    for state in admin.describe(cluster, admin.present(cluster), _ASK_SECONDS):
        kept_ms, kept_bytes = _kept_ms(state, settings), state.limit("retention.bytes")
        if kept_ms is None and kept_bytes is None:
            continue
        numbers = cluster.topics[state.name].partitions
        partitions = [TopicPartition(state.name, number) for number in numbers]
        for consumer, unread in _unread(admin, state, partitions, on):
            used = Used(consumer, state.topic.name, "retention.ms", 0)
            if kept_ms is not None:
                found.append(used._replace(share=_by_age(admin, unread, kept_ms)))
            if kept_bytes is not None:
                share = _by_size(settings, unread, kept_bytes)
                found.append(used._replace(setting="retention.bytes", share=share))
    return found


def _kept_ms(state: TopicState, settings: Settings) -> int | None:
    days = settings.kafka_retention_days
    if not state.config and days and not state.topic.compacted:  # our user may not read it
        return days * DAY_MS
    return state.limit("retention.ms")


def _unread(
    admin: Admin, state: TopicState, partitions: list[TopicPartition], on: Collection[str]
) -> Iterator[tuple[str, Stretch]]:
    starts, ends = admin.beginnings(partitions), admin.ends(partitions)
    for consumer in (name for name, topics in READERS.items() if state.topic in topics):
        commits = admin.commits(consumer, partitions)
        if is_owed(state.topic, is_on=consumer in on, commits=commits.values()):
            left = {at: range(max(it.offset, starts[at]), ends[at]) for at, it in commits.items()}
            yield consumer, {at: offsets for at, offsets in left.items() if offsets}


def _by_age(admin: Admin, unread: Stretch, kept_ms: int) -> float:
    """In tenths, rounded down. Kafka's index of times answers, so no record is read."""
    now_ms = int(time.time() * 1000)
    for step in range(_STEPS):
        since = max(0, now_ms - kept_ms * (step + 1) // _STEPS)
        newer = admin.offsets_at([TopicPartition(*at) for at in unread], since) if unread else {}
        unread = {at: it for at, it in unread.items() if not 0 <= newer[at] <= it.start}
        if not unread:
            return step / _STEPS
    return 1


def _by_size(settings: Settings, unread: Stretch, kept_bytes: int) -> float:
    """An estimate from the newest records: our client cannot ask for a partition's size."""
    too_few = kept_bytes / _STEPS / MAX_DEAD_LETTER_BYTES
    newest = {at: it[-_SAMPLE:] for at, it in unread.items() if len(it) > too_few}
    sizes: defaultdict[int, list[int]] = defaultdict(list)
    for record in read_stretch(settings, newest, patience=_ASK_SECONDS):
        sizes[record.partition].append(len(record.key or b"") + len(record.value or b""))
    most = max((fmean(sizes[at[1]] or [0]) * len(unread[at]) for at in newest), default=0)
    return most / max(kept_bytes, 1)
