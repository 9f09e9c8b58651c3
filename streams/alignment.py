"""Reading the source topics in step, by time.

Behind a backlog, one topic can be fetched hours ahead of another. The join would then see a
cart's order id before the KYC decline that came first, and call ready a cart that never was.
So a record is released only when each of its sibling partitions has been read as far in time,
or to its end.
"""

from collections import defaultdict, deque
from collections.abc import Iterable
from math import inf
from typing import Any

from paystream.kafka.record import Record
from schemas.topics import Topic

Place = tuple[Topic[Any], int]
"""A topic and a partition."""


class Aligner:
    def __init__(self) -> None:
        self._held: defaultdict[Place, deque[Record]] = defaultdict(deque)
        self._read_up_to: dict[Place, float] = {}

    def holds(self, place: Place) -> bool:
        return bool(self._held.get(place))

    def add(self, place: Place, records: list[Record]) -> None:
        self._held[place] += records
        self._read_up_to[place] = max(record.timestamp_ms for record in self._held[place])

    def release(self, behind: Iterable[Place]) -> list[Record]:
        """`behind` names the partitions that may have records not yet fetched."""
        horizons: dict[int, float] = {}
        for place in behind:
            reached = self._read_up_to.get(place, -inf)
            horizons[place[1]] = min(reached, horizons.get(place[1], inf))
        released = []
        for (_, partition), held in self._held.items():
            horizon = horizons.get(partition, inf)
            while held and held[0].timestamp_ms <= horizon:
                released.append(held.popleft())
        return released
