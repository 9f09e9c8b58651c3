"""The real replay, shown one purchase's partitions of the logs in memory."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest.mock import patch

from ops.simulate.broker import Broker
from ops.simulate.purchase import current
from paystream.kafka.admin import Offsets
from paystream.kafka.reader import Stretch
from paystream.kafka.record import Record
from paystream.settings import Settings
from schemas.topics import TOPICS, Topic

Partitions = Sequence[tuple[str, int]]


class Logs:
    """As much of Kafka's admin client and reader as a replay uses."""

    def __init__(self, broker: Broker) -> None:
        self._broker = broker

    def partitions(self, topics: Sequence[Topic[Any]]) -> Partitions:
        return [(topic.name, current.get().number) for topic in topics]

    def beginnings(self, partitions: Partitions) -> Offsets:
        return dict.fromkeys(partitions, 0)

    def ends(self, partitions: Partitions) -> Offsets:
        return {(name, n): len(self._broker.logs[TOPICS[name], n]) for name, n in partitions}

    def committed(self, consumer: str, partitions: Partitions) -> Offsets:
        offsets = self._broker.groups[consumer].offsets
        return {(name, n): offsets[TOPICS[name], n] for name, n in partitions}

    def read_stretch(self, settings: Settings, stretch: Stretch) -> Iterator[Record]:
        for (name, number), offsets in stretch.items():
            yield from self._broker.logs[TOPICS[name], number][offsets.start : offsets.stop]

    @contextmanager
    def in_force(self) -> Iterator[None]:
        with ExitStack() as stack:
            stack.enter_context(patch("paystream.carts.replay.read_stretch", self.read_stretch))
            stack.enter_context(patch("paystream.carts.replay.Rdict", lambda *_: _Table()))
            stack.enter_context(patch("sinks.replay.read_stretch", self.read_stretch))
            yield


class _Table(dict[bytes, bytes]):
    """Opening RocksDB takes longer than a whole purchase."""

    def put(self, key: bytes, value: bytes) -> None:
        self[key] = value

    def close(self) -> None:
        pass
