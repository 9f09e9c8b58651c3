"""The sinks as a process: the one place where consumers, runners and the outbox are wired."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial

from paystream import metrics
from paystream.db.migrate import check_tables
from paystream.db.stranded import keep_ending_the_stranded
from paystream.dead_letters.store import INDEXER, index_letters
from paystream.effects.interfaces import Receiver
from paystream.effects.runner import Runner, wake_those_due
from paystream.effects.slots import HOLD_SECONDS
from paystream.effects.store import receivers_backed_up
from paystream.errors import UnavailableError
from paystream.flows import declared
from paystream.kafka.admin import Offsets
from paystream.kafka.horizon import LOOK_SECONDS, Horizon
from paystream.logs import log
from paystream.operating import receivers
from paystream.operating.backfill import Backfill
from paystream.operating.judge import seconds_late
from paystream.operating.origins import Origins
from paystream.outbox import Relay
from paystream.services import Services
from paystream.serving import Role
from paystream.settings import Settings
from paystream.status import backlog, consumer_lag
from paystream.waiting import repeat, wait_for_event
from schemas.topics import READERS, TOPICS, UNUSED, VETOES
from sinks import oversight, replay
from sinks.consumer import Sink, SinkConsumer
from sinks.wiring import Part

_GAUGE_SECONDS = 10
_CATCH_UP_SECONDS = 300


def parts_of(services: Services) -> list[Part]:
    """Of the flows that are on. One with only some of its settings is an error."""
    parts: list[Part] = []
    for flow, make in declared(services.flows, "sinks"):
        if flow.is_on(services.settings):
            parts += make(services)
        else:
            log.info("flow is off", flow=flow.name, settings=flow.settings)
    parts += [Part(INDEXER, index_letters), *oversight.parts(services)]
    return [*parts, replay.part(services, parts)]


def runner_for(
    services: Services,
    receiver: Receiver,
    on_recorded: Callable[[], None] = lambda: None,
    may_call: Callable[[], bool] = lambda: True,
) -> Runner:
    lease = services.settings.paystream_lease_seconds
    return Runner(services.database, receiver, services.planners, lease, on_recorded, may_call)


class Sinks(Role):
    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        settings.require("KAFKA_BOOTSTRAP_SERVERS", "DATABASE_URL")
        self._services = Services(settings)
        self._parts = parts_of(self._services)
        self._consumers: list[SinkConsumer] = []
        self._jobs: list[Callable[[asyncio.Event], Awaitable[None]]] = []
        self._runners: dict[str, Runner] = {}
        self._backed_up: dict[str, bool] = {}

    async def start(self) -> None:
        services = self._services
        await check_tables(services.database)
        await asyncio.to_thread(services.admin.check_topics, TOPICS.values())
        await asyncio.to_thread(lambda: services.codec)
        await services.pair.check()
        arrivals = Origins(services.flows).arrivals
        self._relay = Relay(services.database, services.publisher, arrivals)
        async with services.database.session() as session:
            await receivers.report(
                session, [part.name for part in self._parts if part.receiver], ()
            )
        self._vetoes = Horizon(services.admin, VETOES, HOLD_SECONDS)
        for part in self._parts:
            self._add(part)
        if any(part.heeds_vetoes for part in self._parts):
            self._jobs.append(partial(repeat, self._look_for_vetoes, LOOK_SECONDS))
        self._jobs += oversight.watches(services, self._parts)
        self._jobs.append(Backfill(services).run)
        self._jobs.append(self._keep_runners_awake)
        self._jobs.append(partial(keep_ending_the_stranded, services.database, self.settings))
        self._jobs.append(partial(repeat, self._report_receivers, receivers.REPORT_SECONDS))
        self._jobs.append(partial(repeat, self._check_backlogs, 1.0))
        self._jobs.append(partial(repeat, self._update_gauges, _GAUGE_SECONDS))

    async def run(self, stopping: asyncio.Event) -> None:
        drained = asyncio.Event()

        async def work() -> None:
            await asyncio.gather(*(job(stopping) for job in self._jobs))
            drained.set()

        # The relay stops last, to publish what the final calls settled.
        beating = self._services.pair.keep_beating(self._services.publisher, drained)
        await asyncio.gather(work(), self._relay.run(drained), beating)

    async def check(self) -> None:
        await self._services.database.check()
        await asyncio.to_thread(self._services.admin.metadata, 2)
        if not all(consumer.has_joined for consumer in self._consumers):
            raise UnavailableError("joining the consumer groups")

    def raise_if_stuck(self) -> None:
        self._services.database.raise_if_stuck()

    async def close(self) -> None:
        await self._services.close()

    def _add(self, part: Part) -> None:
        services = self._services
        on_written = self._relay.wake
        if part.receiver:
            may_call = self._vetoes.is_near if part.heeds_vetoes else lambda: True
            runner = runner_for(services, part.receiver, self._relay.wake, may_call)
            self._jobs.append(partial(self._run, part, runner))
            self._runners[part.name] = runner
            on_written = runner.wake
        if part.write:
            sink = Sink(
                part.name,
                part.write,
                on_written,
                lambda: self._backed_up.get(part.name, False),
                part.reads_ahead,
                part.first_offsets,
            )
            consumer = SinkConsumer(self.settings, services.database, services.codec, sink)
            self._consumers.append(consumer)
            self._jobs.append(consumer.run)
        self._jobs += [partial(repeat, chore, every) for chore, every in part.chores]

    async def _run(self, part: Part, runner: Runner, stopping: asyncio.Event) -> None:
        if part.catches_up_first:
            await self._catch_up(part.name, stopping)
        if part.heeds_vetoes:
            await self._catch_up(UNUSED, stopping)  # a refund's webhook stops its cart
        if part.write:
            self._backed_up[part.name] = False
        await runner.run(stopping)

    async def _keep_runners_awake(self, stopping: asyncio.Event) -> None:
        await repeat(partial(wake_those_due, self._services.database, self._runners), 0.1, stopping)
        for runner in self._runners.values():
            runner.wake()  # to notice that it is stopping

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

    async def _look_for_vetoes(self) -> None:
        await asyncio.to_thread(self._vetoes.look)

    async def _check_backlogs(self) -> None:
        limit = self.settings.paystream_max_backlog
        async with self._services.database.session() as session:
            full = await receivers_backed_up(session, self._backed_up, limit)
        self._backed_up = {name: name in full for name in self._backed_up}

    async def _report_receivers(self) -> None:
        broken = [name for name, runner in self._runners.items() if runner.is_broken]
        async with self._services.database.session() as session:
            paused = await receivers.report(session, self._runners, broken)
        for name in self._runners:
            metrics.RECEIVER_PAUSED.labels(name).set(name in paused)

    async def _update_gauges(self) -> None:
        async with self._services.database.session() as session:
            found = await backlog(session, self._services.flows)
            metrics.UNJUDGED.set(await seconds_late(session))
        since = found["needs_operator_since"]
        metrics.NEEDS_OPERATOR_OLDEST.set(max(time.time() - since.timestamp(), 0) if since else 0)
        metrics.GAUGES_READ_AT.labels("postgres").set_to_current_time()
        metrics.OUTBOX_DEPTH.set(found["outbox"])
        for what, count in found["needs_operator"].items():
            metrics.NEEDS_OPERATOR.labels(what).set(count)
        metrics.OPEN_EFFECTS.clear()
        for row in found["effects"]:
            metrics.OPEN_EFFECTS.labels(row["receiver"], row["state"]).set(row["count"])
        for name, lag in (await asyncio.to_thread(consumer_lag, self._services)).items():
            metrics.CONSUMER_LAG.labels(name).set(lag)
        metrics.GAUGES_READ_AT.labels("kafka").set_to_current_time()
