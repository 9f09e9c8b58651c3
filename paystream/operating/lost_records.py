"""Putting the records that Kafka deleted unread before a person: one review for each topic."""

import asyncio
from collections.abc import Collection, Iterable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

from confluent_kafka import TopicPartition

from paystream import metrics
from paystream.db.database import Session, as_json
from paystream.effects.book import Entry
from paystream.effects.store import PlainPlanner, lock_entities, open_review
from paystream.errors import UnavailableError
from paystream.flows import DISPOSITIONS
from paystream.kafka.admin import Commits, Offsets, is_in_memory
from paystream.kafka.config import topic_name
from paystream.kafka.gaps import Commit
from paystream.kafka.losses import ALL_NEW, Loss, Mark, Sight, first_mark, in_words, judge
from paystream.logs import log
from paystream.resources import Resources
from schemas.events import Inbound
from schemas.topics import READERS, TOPICS, Topic

LOOK_SECONDS = 5
_ALL = "*"

_Place = tuple[str, str, int]
"""A consumer, a topic without its prefix, and a partition."""

_KEEP_MARKS = """
    INSERT INTO read_marks SELECT * FROM json_populate_recordset(NULL::read_marks, %(marks)s)
    ON CONFLICT (consumer, topic, partition) DO UPDATE
    SET topic_id = excluded.topic_id, settled = excluded.settled, seen_end = excluded.seen_end
"""
_KEEP_LOSSES = """
    INSERT INTO lost_records (topic, round, consumer, partition, start, stop, is_remade)
    SELECT topic, %(round)s, consumer, partition, start, stop, is_remade
    FROM json_populate_recordset(NULL::lost_records, %(losses)s)
"""
_OF_A_ROUND = "SELECT * FROM lost_records WHERE topic = %(topic)s AND round = %(round)s"
_UNDECIDED = "SELECT entity FROM reviews WHERE entity = ANY(%(entities)s) AND choice IS NULL"


def is_owed(topic: Topic[Any], *, is_on: bool, commits: Iterable[Commit]) -> bool:
    """A sink that was never on is owed none of our own events. Someone must read a webhook."""
    return is_on or issubclass(topic.record, Inbound) or any(it.offset >= 0 for it in commits)


class LossWatch:
    """Every sinks process has one, and looks after every group. `on` are those that should run."""

    def __init__(self, resources: Resources, on: Collection[str]) -> None:
        self._resources = resources
        self._on = on
        self._starts: dict[tuple[str, int], int] = {}

    async def look(self) -> None:
        """A loss is told at the second look that finds it."""
        database = self._resources.database
        async with database.session() as session:
            known = await _marks(session)
        sights = await asyncio.to_thread(_see, self._resources, self._starts)
        self._starts = {(it.topic_id, place[2]): it.start for place, it in sights.items()}
        judged = [self._judge(place, known, sights) for place in sights]
        marks = [mark for mark, _ in judged if mark != known.get(_place_of(mark))]
        losses = [loss for _, found in judged for loss in found]
        if marks:
            await database.atomically(partial(self._keep, known, marks, losses))
        async with database.session() as session:
            rows = await session.rows(_UNDECIDED, entities=list(map(_entity, [*TOPICS, _ALL])))
        metrics.TOPICS_WITH_LOSSES.set(len(rows))

    def _judge(
        self, place: _Place, known: dict[_Place, Mark], sights: dict[_Place, Sight]
    ) -> tuple[Mark, list[Loss]]:
        consumer, topic, _ = place
        mark, losses = judge(known.get(place) or _new_mark(place, known, sights), sights[place])
        commits = (it.commit for other, it in sights.items() if other[0] == consumer)
        is_told = is_owed(TOPICS[topic], is_on=consumer in self._on, commits=commits)
        return mark, losses if is_told else []

    async def _keep(
        self, known: dict[_Place, Mark], marks: list[Mark], losses: list[Loss], session: Session
    ) -> None:
        if not await _lock_if_unchanged(session, known):
            return  # another process looked meanwhile, and what it saw may be newer
        await session.write(_KEEP_MARKS, marks=as_json(marks))
        ids = {mark.topic_id for mark in marks}
        is_all_new = {mark.topic for mark in known.values()} <= {mark.topic for mark in marks}
        if losses and is_all_new and ids.isdisjoint(mark.topic_id for mark in known.values()):
            await open_review(session, DISPOSITIONS, _entity(_ALL), min(ids), ALL_NEW)
            losses = [loss for loss in losses if loss.start < loss.stop]
        for topic in sorted({loss.topic for loss in losses}):
            await self._tell(session, topic, [loss for loss in losses if loss.topic == topic])

    async def _tell(self, session: Session, topic: str, losses: list[Loss]) -> None:
        """An open review grows. What is lost after a person has closed it opens another."""
        entity, name = _entity(topic), topic_name(self._resources.settings, TOPICS[topic])
        async with PlainPlanner().open(session, [entity]) as book:
            reviews = book.reviews_of(entity).values()
            closed = sum(review.choice is not None for review in reviews)
            is_open = closed < len(reviews)
            await session.write(_KEEP_LOSSES, round=closed, losses=as_json(losses))
            so_far = await session.structs(Loss, _OF_A_ROUND, topic=topic, round=closed)
            reason = in_words(name, so_far)
            review = book.ask(DISPOSITIONS, entity, ("lost", closed), reason, ("noted",))
            if is_open:
                book.journal.append(Entry(entity, review.id, "more records lost", reason))
        log.error("records were deleted unread", topic=name, review=review.id)


async def begin_marks(resources: Resources) -> None:
    """For `migrate`. From now on each group is owed every record, even if it never starts."""
    async with resources.database.session() as session:
        known = await _marks(session)
    begun = {place[:2] for place in known}
    if all((consumer, it.name) in begun for consumer, topics in READERS.items() for it in topics):
        return
    sights = await asyncio.to_thread(_see, resources, {}, is_first=True)
    marks = [_new_mark(place, known, sights) for place in sights if place not in known]
    async with resources.database.transaction() as session:
        if await _lock_if_unchanged(session, known):
            await session.write(_KEEP_MARKS, marks=as_json(marks))


def _new_mark(place: _Place, known: dict[_Place, Mark], sights: dict[_Place, Sight]) -> Mark:
    mark = first_mark(*place, sights[place])
    is_added_partition = (*place[:2], 0) in known
    return replace(mark, settled=0) if is_added_partition else mark


def _see(
    resources: Resources, earlier: dict[tuple[str, int], int], *, is_first: bool = False
) -> dict[_Place, Sight]:
    """It blocks. `earlier` has the starts of the last look, by topic id and partition."""
    admin = resources.admin
    cluster = admin.metadata()
    present = set(admin.present(cluster))
    read = {consumer: present.intersection(topics) for consumer, topics in READERS.items()}
    topics = {topic_name(resources.settings, it): it for its in read.values() for it in its}
    if is_in_memory(cluster) or not topics:  # that broker is known to keep nothing
        return {}
    ids, everywhere = admin.topic_ids(topics.values()), admin.partitions(topics.values())
    own = {name: [tp for tp in everywhere if topics[tp.topic] in read[name]] for name in read}
    commits = {name: admin.commits(name, own[name]) for name in own if own[name] and not is_first}
    starts, ends = admin.beginnings(everywhere), admin.ends(everywhere)
    if is_first:
        commits = _commits_where_trimmed(resources, own, starts)
    if admin.topic_ids(topics.values()) != ids:
        raise UnavailableError("a topic was made again just now")
    return {
        (consumer, topics[tp.topic].name, tp.partition): Sight(
            ids[tp.topic],
            commits.get(consumer, {}).get(at := (tp.topic, tp.partition), Commit()),
            starts[at],
            ends[at],
            earlier.get((ids[tp.topic], tp.partition), 0),
        )
        for consumer, partitions in own.items()
        for tp in partitions
    }


def _commits_where_trimmed(
    resources: Resources, own: dict[str, list[TopicPartition]], starts: Offsets
) -> dict[str, Commits]:
    """Elsewhere they change no first mark, and each group costs a client."""
    commits = {}
    with suppress(UnavailableError):  # the user of `migrate` need not see the groups
        for consumer, partitions in own.items():
            if any(starts[tp.topic, tp.partition] for tp in partitions):
                commits[consumer] = resources.admin.commits(consumer, partitions)
    return commits


async def _marks(session: Session) -> dict[_Place, Mark]:
    return {_place_of(it): it for it in await session.structs(Mark, "SELECT * FROM read_marks")}


async def _lock_if_unchanged(session: Session, known: dict[_Place, Mark]) -> bool:
    await lock_entities(session, ["read-marks"])
    return await _marks(session) == known


def _place_of(mark: Mark) -> _Place:
    return mark.consumer, mark.topic, mark.partition


def _entity(topic: str) -> str:
    return f"topic:{topic}"
