"""The stream worker and the sinks, one step at a time. Any step may be a process's last."""

import asyncio
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from contextvars import Context
from typing import Any
from unittest.mock import patch

from ops.simulate.broker import Broker, OutboxPublisher
from ops.simulate.clock import START, TICK
from ops.simulate.database import SimulatedDatabase
from ops.simulate.deaths import Death, dying_after
from ops.simulate.network import calling_for
from ops.simulate.purchase import Purchase, Stage, current
from paystream.carts import join
from paystream.effects import store
from paystream.effects.interfaces import Receiver
from paystream.effects.model import Done, Effect, name_of
from paystream.effects.runner import Runner, _Call
from paystream.errors import UnavailableError
from paystream.kafka.publisher import Outgoing
from paystream.outbox import Relay
from paystream.services import Services
from schemas.topics import DEAD_LETTERS, Publication, Topic
from sinks.consumer import Sink, SinkConsumer
from sinks.role import parts_of

_ALL = 100_000
_AGENDA = f"""
    SELECT name, due_at <= now() AS is_due,
           ceil(date_part('epoch', due_at - '{START}'::timestamptz) / {TICK} - 0.0001) AS tick,
           (SELECT seq FROM outbox ORDER BY seq LIMIT 1) AS unsent
    FROM unnest(%(names)s::text[]) AS name,
         LATERAL (SELECT min(due_at) AS due_at FROM effects WHERE receiver = name) AS first
"""


class _Consumer(SinkConsumer):
    """The real writing and setting aside, without the Kafka client."""

    def __init__(self, services: Services, sink: Sink) -> None:
        self._database, self._codec, self._sink = services.database, services.codec, sink


class _Runner(Runner):
    """The real calling and recording. Each call is as if from a process of its own: no breaker."""

    def __init__(self, services: Services, receiver: Receiver, stage: Stage) -> None:
        lease = services.settings.paystream_lease_seconds
        super().__init__(services.database, receiver, services.planners, lease)
        self._stage = stage
        self.calls: set[asyncio.Task[None]] = set()

    async def claim(self, on_claim: Callable[[Purchase, Effect], None]) -> bool:
        async with self._database.session() as session:
            effects = await store.claim(session, self._receiver.name, _ALL, self._lease)
        for effect in sorted(effects, key=lambda effect: effect.key):
            purchase = self._stage.owner(effect.entity, effect.key, effect.request)
            if purchase is not self._stage.nobody:
                purchase.own(effect.entity)  # a decision about it will not show the request
            call = asyncio.create_task(self._call(purchase, effect), context=Context())
            self.calls.add(call)
            call.add_done_callback(self.calls.discard)
            on_claim(purchase, effect)
        return bool(effects)

    async def record(self) -> bool:
        if had_reports := bool(self._reports):
            await self._record()
        return had_reports

    async def _call(self, purchase: Purchase, effect: Effect) -> None:
        current.set(purchase)
        calling_for.set(effect.key)
        step = f"{effect.kind} {'call' if effect.state == 'in_flight' else 'lookup'}"
        dies = purchase.fault(f"{step}: runner dies", 0.04)
        try:
            with dying_after(purchase.pick("runner's steps", (0, 1, 1, 2, 9)) if dies else None):
                outcome = await self._outcome(_Call(effect, 0), self._lease)
        except Death:
            return
        if dies:
            return
        if purchase.fault(f"{step}: runner freezes before recording", 0.01):
            await purchase.sleep(self._lease * purchase.pick("freeze", (1.5, 10)))
        detail = outcome.result if isinstance(outcome, Done) else outcome.reason
        purchase.note(f"{step} {effect.key}: {name_of(outcome)} {detail or ''}")
        self._reports.append(self._receiver.report(effect, outcome))


class Pipeline:
    def __init__(
        self, stage: Stage, services: Services, database: SimulatedDatabase, broker: Broker
    ) -> None:
        self.parts = parts_of(services)
        self.on_claim: Callable[[Purchase, Effect], None] = lambda purchase, effect: None
        self.next_due: int | None = None
        """The tick at which an effect next falls due."""
        self._stage, self._database, self._broker = stage, database, broker
        self._relay = Relay(database, OutboxPublisher(broker, stage))
        self._consumers = {
            part.name: _Consumer(
                services, Sink(part.name, part.write, reads_ahead=part.reads_ahead)
            )
            for part in self.parts
            if part.write
        }
        self._runners = {
            part.name: _Runner(services, part.receiver, stage)
            for part in self.parts
            if part.receiver
        }
        self._tables: dict[tuple[Topic[Any], bytes], bytes] = {}
        self._chores_ran: defaultdict[int, float] = defaultdict(lambda: float("-inf"))
        self._sessions_seen = -1

    @property
    def calls(self) -> list["asyncio.Task[None]"]:
        return [call for runner in self._runners.values() for call in runner.calls]

    async def step(self) -> bool:
        """Whether there was anything to do. Calls run once the caller yields."""
        recorded = [await runner.record() for runner in self._runners.values()]
        joined = self._join()
        # The vetoes are read before any claim, as the runners' horizon sees to in a deployment.
        consumed = [await self._consume(name) for name in self._consumers]
        return any([await self._follow_agenda(), joined, *recorded, *consumed])

    async def run_chores(self, *, with_listed: bool) -> None:
        """The judge also goes over what is listed already, which is costly and seldom changes."""
        with patch("paystream.operating.judge._LISTED_IN_A_TURN", _ALL * with_listed):
            await self._run_chores()

    async def _run_chores(self) -> None:
        now = self._stage.clock.seconds
        chores = (chore for part in self.parts for chore in part.chores)
        for number, (chore, every) in enumerate(chores):
            if now - self._chores_ran[number] >= every:
                self._chores_ran[number] = now
                with suppress(UnavailableError):  # as in a deployment, an outage postpones it
                    await chore()

    def _join(self) -> bool:
        broker, has_read = self._broker, False
        while records := broker.groups[join.CONSUMER].take():
            has_read = True
            step = join.join(records, lambda *place: self._tables.get(place), broker.codec)
            for table, key, value in step.rows:
                self._tables[table, key] = value
                broker.append(Outgoing(table, key, value))
            letters = DEAD_LETTERS[join.CONSUMER]
            set_aside = (Publication(letters, letter.id, letter) for letter in step.dead_letters)
            for publication in (*step.forwarded, *set_aside):
                broker.append(broker.encode(publication))
        return has_read

    async def _consume(self, name: str) -> bool:
        if records := self._broker.groups[name].take():
            await self._consumers[name]._write(records)
        return bool(records)

    async def _follow_agenda(self) -> bool:
        is_due = self.next_due is not None and self.next_due <= self._stage.clock.tick
        if self._database.sessions == self._sessions_seen and not is_due:
            return False
        async with self._database.session() as session:
            agenda = await session.rows(_AGENDA, names=list(self._runners))
        self._sessions_seen = self._database.sessions
        self.next_due = min((int(r["tick"]) for r in agenda if r["tick"] is not None), default=None)
        if agenda[0]["unsent"] is not None:
            await self._relay.publish_batch()
        due = [self._runners[row["name"]] for row in agenda if row["is_due"]]
        claimed = [await runner.claim(self.on_claim) for runner in due]
        return any(claimed) or agenda[0]["unsent"] is not None
