"""The sinks as a process: the one place where consumers, runners and the outbox are wired."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial

from paystream import metrics
from paystream.db.migrate import check_tables
from paystream.dead_letters.store import INDEXER, index_letters
from paystream.effects.interfaces import Receiver
from paystream.effects.runner import Runner
from paystream.effects.store import backlog_reaches
from paystream.errors import UnavailableError
from paystream.kafka.admin import Offsets
from paystream.outbox import Relay
from paystream.providers.bydesign import client as bydesign_client
from paystream.services import Services
from paystream.serving import Role
from paystream.settings import Settings
from paystream.status import backlog, consumer_lag
from paystream.waiting import repeat, wait_for_event
from schemas.topics import READERS, TOPICS
from sinks import bydesign
from sinks.consumer import Sink, SinkConsumer

_GAUGE_SECONDS = 10
_CATCH_UP_SECONDS = 300


class Sinks(Role):
    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        settings.require("KAFKA_BOOTSTRAP_SERVERS", "DATABASE_URL", *bydesign_client.SETTINGS)
        self._services = Services(settings)
        self._bydesign = bydesign_client.ByDesignClient(settings)
        self._consumers: list[SinkConsumer] = []
        self._jobs: list[Callable[[asyncio.Event], Awaitable[None]]] = []
        self._backed_up: dict[str, bool] = {}

    async def start(self) -> None:
        services = self._services
        await check_tables(services.database)
        await asyncio.to_thread(services.admin.check_topics, TOPICS.values())
        await asyncio.to_thread(lambda: services.codec)
        self._relay = Relay(services.database, services.publisher)

        runner = self._add_runner(bydesign.receiver(self.settings, self._bydesign))
        self._add_sink(
            Sink(
                "bydesign",
                bydesign.CartWriter(self.settings),
                on_written=runner.wake,
                is_backed_up=lambda: self._backed_up.get("bydesign", False),
            )
        )
        self._add_sink(Sink(INDEXER, index_letters))
        self._jobs.append(partial(repeat, self._check_backlogs, 1.0))
        self._jobs.append(partial(repeat, self._update_gauges, _GAUGE_SECONDS))

    async def run(self, stopping: asyncio.Event) -> None:
        drained = asyncio.Event()

        async def work() -> None:
            await asyncio.gather(*(job(stopping) for job in self._jobs))
            drained.set()

        # The relay stops last, to publish what the final calls settled.
        await asyncio.gather(work(), self._relay.run(drained))

    async def check(self) -> None:
        await self._services.database.check()
        await asyncio.to_thread(self._services.admin.metadata, 2)
        if not all(consumer.has_joined for consumer in self._consumers):
            raise UnavailableError("joining the consumer groups")

    async def close(self) -> None:
        await self._bydesign.close()
        await self._services.close()

    def _add_runner(self, receiver: Receiver) -> Runner:
        services, lease = self._services, self.settings.paystream_lease_seconds
        runner = Runner(services.database, receiver, services.planners, lease, self._relay.wake)

        async def run(stopping: asyncio.Event) -> None:
            if receiver.name in READERS:
                await self._catch_up(receiver.name, stopping)
            self._backed_up[receiver.name] = False
            await runner.run(stopping)

        self._jobs.append(run)
        return runner

    async def _catch_up(self, consumer: str, stopping: asyncio.Event) -> None:
        """Read what came while we were away before making a call: it may cancel that call."""
        admin = self._services.admin
        ends: Offsets = {}
        deadline = time.monotonic() + _CATCH_UP_SECONDS
        while time.monotonic() < deadline and not stopping.is_set():
            with suppress(UnavailableError):
                partitions = await asyncio.to_thread(admin.partitions, READERS[consumer])
                ends = ends or await asyncio.to_thread(admin.ends, partitions)
                reached = await asyncio.to_thread(admin.committed, consumer, partitions)
                if all(reached[place] >= end for place, end in ends.items()):
                    return
            await wait_for_event(stopping, 0.2)

    def _add_sink(self, sink: Sink) -> None:
        consumer = SinkConsumer(self.settings, self._services.database, self._services.codec, sink)
        self._consumers.append(consumer)
        self._jobs.append(consumer.run)

    async def _check_backlogs(self) -> None:
        limit = self.settings.paystream_max_backlog
        async with self._services.database.session() as session:
            for receiver in list(self._backed_up):
                self._backed_up[receiver] = await backlog_reaches(session, receiver, limit)

    async def _update_gauges(self) -> None:
        async with self._services.database.session() as session:
            found = await backlog(session)
        metrics.OUTBOX_DEPTH.set(found["outbox"])
        for what, count in found["needs_operator"].items():
            metrics.NEEDS_OPERATOR.labels(what).set(count)
        metrics.OPEN_EFFECTS.clear()
        for row in found["effects"]:
            metrics.OPEN_EFFECTS.labels(row["receiver"], row["state"]).set(row["count"])
        for name, lag in (await asyncio.to_thread(consumer_lag, self._services)).items():
            metrics.CONSUMER_LAG.labels(name).set(lag)
