"""Kafka as logs in memory. Each purchase has a partition, so its consumers lag and die alone."""

import asyncio
from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from typing import Any

from ops.simulate.purchase import Purchase, Stage, current
from paystream.kafka.publisher import Outgoing, Publisher
from paystream.kafka.record import Record
from schemas.codec import BUILT_IN
from schemas.events import PaymentEvent
from schemas.topics import PAYMENT_EVENTS, READERS, VETOES, Topic

Place = tuple[Topic[Any], int]
"""A topic, and a purchase's number."""


class Group:
    """A consumer group's offsets."""

    def __init__(self, name: str, logs: dict[Place, list[Record]], stage: Stage) -> None:
        self.name = name
        self.offsets: defaultdict[Place, int] = defaultdict(int)
        self._logs = logs
        self._stage = stage
        self._unread: dict[Place, None] = {}
        self._held: set[Place] = set()

    def appended(self, place: Place, purchase: Purchase) -> None:
        self._unread[place] = None
        # No cart's call is made while `vetoes` is behind, so its lag would only stop the clock.
        may_lag = self.name != VETOES and place not in self._held
        if may_lag and purchase.fault(f"{self.name}: lags", 0.03):
            self._held.add(place)
            purchase.later(purchase.pick("lag", (3, 45, 600)), partial(self._held.discard, place))

    def take(self) -> list[Record]:
        """What is new. A consumer that dies before it commits its offsets gets the same again."""
        records: list[Record] = []
        for place in [place for place in self._unread if place not in self._held]:
            del self._unread[place]
            first, self.offsets[place] = self.offsets[place], len(self._logs[place])
            records += self._logs[place][first:]
            purchase = self._stage.purchases.get(place[1], self._stage.nobody)
            if purchase.fault(f"{self.name}: dies before committing", 0.02):
                purchase.later(10, partial(self.rewind, place, first))
        return records

    def rewind(self, place: Place, offset: int) -> None:
        self.offsets[place] = min(offset, self.offsets[place])
        self._unread[place] = None


class Broker(Publisher):
    def __init__(self, stage: Stage) -> None:
        self.codec = BUILT_IN
        self.logs: defaultdict[Place, list[Record]] = defaultdict(list)
        self.groups = {name: Group(name, self.logs, stage) for name in READERS}
        self._stage = stage
        self._readers: defaultdict[Topic[Any], list[Group]] = defaultdict(list)
        for name, topics in READERS.items():
            for topic in topics:
                self._readers[topic].append(self.groups[name])

    def send(self, records: Sequence[Outgoing]) -> "asyncio.Future[list[int]]":
        acknowledged = asyncio.get_running_loop().create_future()
        acknowledged.set_result([self.append(record) for record in records])
        return acknowledged

    def append(self, outgoing: Outgoing) -> int:
        topic, key, value = outgoing[:3]
        stage = self._stage
        purchase = stage.owner(key.decode(), (value or b"").decode("latin-1"))
        if purchase is stage.nobody:
            purchase = current.get(stage.nobody)
        log = self.logs[place := (topic, purchase.number)]
        at = int(stage.clock.now.timestamp() * 1000)
        log.append(Record(topic, purchase.number, len(log), at, key, value))
        for group in self._readers[topic]:
            group.appended(place, purchase)
        return len(log) - 1

    def events_of(self, purchase: Purchase) -> list[PaymentEvent]:
        """The first with each id, as a consumer that drops repeats has them."""
        events: dict[str, PaymentEvent] = {}
        for record in self.logs[PAYMENT_EVENTS, purchase.number]:
            event = self.codec.decode(PaymentEvent, record.value)
            events.setdefault(event.event_id, event)
        return list(events.values())

    def close(self) -> None:
        pass


class OutboxPublisher(Broker):
    """The relay's way in. One that dies before its deletions commit publishes the rows again."""

    def __init__(self, broker: Broker, stage: Stage) -> None:
        self.codec = broker.codec
        self._broker = broker
        self._stage = stage

    def append(self, outgoing: Outgoing) -> int:
        purchase = self._stage.owner(
            outgoing.key.decode(), (outgoing.value or b"").decode("latin-1")
        )
        if purchase.fault("outbox: dies before committing", 0.02):
            purchase.later(5, partial(self._append_again, outgoing))
        return self._broker.append(outgoing)

    def _append_again(self, outgoing: Outgoing) -> None:
        self._broker.append(outgoing)
