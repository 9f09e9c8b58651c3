"""Which records Kafka deleted before a group had read them."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

from paystream.kafka.gaps import Commit

ALL_NEW = (
    "Every topic is new, as on another cluster. A record that was unread on the old ones is lost, "
    "unless it was copied. If some lag was not 0 then, see PaystreamRecordsLost in the runbook."
)
_MOST_RANGES_SHOWN = 5


@dataclass(frozen=True)
class Mark:
    """What the database knows of one group in one partition. It outlives Kafka's offsets."""

    consumer: str
    topic: str
    partition: int
    topic_id: str
    settled: int
    """Each record below it was read, was reported lost, or was gone before the group existed."""
    seen_end: int


class Sight(NamedTuple):
    """One partition now. The commit must have been asked for first."""

    topic_id: str
    commit: Commit
    start: int
    end: int
    earlier_start: int
    """At the look before, else 0. Since then a consumer has had time to commit what it held."""


@dataclass(frozen=True, order=True)
class Loss:
    consumer: str
    topic: str
    partition: int
    start: int
    stop: int
    is_remade: bool = False
    """The topic was deleted whole, so nobody knows how far beyond `stop` it reached."""


def first_mark(consumer: str, topic: str, partition: int, sight: Sight) -> Mark:
    """A group that is new to a topic is owed nothing that is gone already."""
    settled = sight.commit.offset if sight.commit.offset >= 0 else sight.start
    return Mark(consumer, topic, partition, sight.topic_id, settled, sight.end)


def judge(mark: Mark, sight: Sight) -> tuple[Mark, list[Loss]]:
    """Store the two together, and each loss is told once."""
    where = mark.consumer, mark.topic, mark.partition
    if sight.topic_id != mark.topic_id:
        loss = Loss(*where, mark.settled, max(mark.settled, mark.seen_end), is_remade=True)
        return Mark(*where, sight.topic_id, 0, sight.end), [loss]
    # One beyond the end was made for a topic that had this name before.
    reached = max(sight.commit.offset, 0) if sight.commit.offset <= sight.end else 0
    unread = [*sight.commit.gaps, range(reached, sight.start)]
    gone = [range(max(it.start, mark.settled), min(it.stop, sight.start)) for it in unread]
    sure = min(sight.earlier_start, sight.start)
    losses = [Loss(*where, it.start, min(it.stop, sure)) for it in gone if it and it.start < sure]
    is_in_doubt = any(it and it.stop > sure for it in gone)
    settled = max(mark.settled, sure, 0 if is_in_doubt else reached)
    return replace(mark, settled=settled, seen_end=sight.end), losses


def joined(losses: Iterable[Loss]) -> list[Loss]:
    """In order, with those that touch or overlap made one."""
    found: list[Loss] = []
    for loss in sorted(losses, key=lambda it: (it.is_remade, it)):
        if found and _touch(found[-1], loss):
            found[-1] = replace(found[-1], stop=max(found[-1].stop, loss.stop))
        else:
            found.append(loss)
    return found


def in_words(topic_name: str, losses: Iterable[Loss]) -> str:
    """The losses of one topic, for the person who must recover them."""
    losses = joined(losses)
    sentences = []
    if deleted := [it for it in losses if not it.is_remade]:
        sentences.append(
            f"Kafka deleted records of {topic_name} before they were read. Lost {_listed(deleted)}."
        )
    if remade := [it for it in losses if it.is_remade]:
        sentences.append(
            f"The topic {topic_name} was deleted and made again, and any record not yet read went "
            f"with it. Lost {_listed(remade)}. Those are the last offsets known. Restart the "
            "streams and the sinks, and replay these consumers from earliest."
        )
    advice = "No replay brings back what is lost: see PaystreamRecordsLost in the runbook."
    return " ".join([*sentences, advice])


def _touch(one: Loss, later: Loss) -> bool:
    return later.start <= one.stop and one == replace(later, start=one.start, stop=one.stop)


def _listed(losses: list[Loss]) -> str:
    """Groups that lost the same are named together."""
    ranges: defaultdict[str, defaultdict[int, list[str]]] = defaultdict(lambda: defaultdict(list))
    for loss in losses:
        ranges[loss.consumer][loss.partition].append(_offsets(loss))
    having: defaultdict[str, list[str]] = defaultdict(list)
    for consumer, partitions in ranges.items():
        each = (f"partition {number}, {_some_of(its)}" for number, its in partitions.items())
        having["; ".join(each)].append(consumer)
    return ". Lost ".join(f"to {' and '.join(names)}: {what}" for what, names in having.items())


def _some_of(ranges: list[str]) -> str:
    if len(ranges) > _MOST_RANGES_SHOWN:
        ranges = [ranges[0], f"{len(ranges) - 2} more ranges", ranges[-1]]
    return " and ".join(ranges)


def _offsets(loss: Loss) -> str:
    if loss.start == loss.stop:
        return f"any from offset {loss.start} on"
    last = loss.stop - 1
    known = f"offset {last}" if loss.start == last else f"offsets {loss.start} to {last}"
    return f"{known} and any later" if loss.is_remade else known
