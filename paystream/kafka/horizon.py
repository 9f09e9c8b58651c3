"""Whether a consumer group has dealt with all that was in its topics a moment ago."""

import time
from collections import deque

from confluent_kafka import TopicPartition

from paystream.kafka.admin import Admin, Offsets
from schemas.topics import READERS

LOOK_SECONDS = 0.5
MAX_AGE_SECONDS = 3.0


class Horizon:
    """It goes by the group's committed offsets, so it holds for any number of processes."""

    def __init__(self, admin: Admin, consumer: str, margin: float = 0.0) -> None:
        """`margin` is the time that may pass between asking `is_near` and acting on it."""
        self._max_age = MAX_AGE_SECONDS - margin
        self._admin = admin
        self._consumer = consumer
        self._unreached: deque[tuple[float, Offsets]] = deque(maxlen=32)
        self._read_until = self._list_again_at = float("-inf")
        self._partitions: list[TopicPartition] = []

    def is_near(self) -> bool:
        """Also false while Kafka does not answer: what it holds is then not known."""
        return time.monotonic() - self._read_until < self._max_age

    def look(self) -> None:
        """It blocks. Call it every `LOOK_SECONDS`."""
        if time.monotonic() > self._list_again_at:  # it costs more than all the rest
            self._partitions = self._admin.partitions(READERS[self._consumer])
            self._list_again_at = time.monotonic() + MAX_AGE_SECONDS
        partitions = self._partitions
        self._unreached.append((time.monotonic(), self._admin.ends(partitions)))
        reached = self._admin.committed(self._consumer, partitions)
        while self._unreached:
            at, ends = self._unreached[0]
            if any(reached.get(place, 0) < end for place, end in ends.items()):
                return
            self._read_until = at
            self._unreached.popleft()
