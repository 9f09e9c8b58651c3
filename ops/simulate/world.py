"""One history: many purchases side by side on one clock, run until all is at rest, and judged."""

import asyncio
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from random import Random
from typing import Any
from unittest.mock import patch

import structlog
from fastapi import FastAPI

from api.app import create_app
from ingress.app import Webhooks
from ops.simulate.broker import Broker
from ops.simulate.clock import DAY, HOUR, TICK, Clock, VirtualLoop, wake_tick
from ops.simulate.database import Schema, SimulatedDatabase
from ops.simulate.doors import AsgiDoors
from ops.simulate.flow import Flow, Scene, Script
from ops.simulate.flows import all_flows
from ops.simulate.network import Network
from ops.simulate.operator import Operator
from ops.simulate.outcome import History, Outcome
from ops.simulate.pipeline import Pipeline
from ops.simulate.purchase import API_TOKEN, CRASH, Purchase, Stage, current
from ops.simulate.replays import Logs
from ops.simulate.rest import judge_all
from ops.simulate.wire import PUBLIC_URL
from paystream.services import Services
from paystream.settings import load_settings

POLITE_SHARE = 0.2
_QUIET = 35 * DAY
"""After the last thing that anybody did. The longest deadline is shorter."""
_MAX_DAYS = 400
_ROUNDS_TO_A_LIST = 12
_MAX_STEPS_IN_A_TICK = 500
# What the product logs when it survives an exception of its own.
_SWALLOWED_EXCEPTIONS = (
    "outcome not recorded",
    "record skipped",
    "payment not judged",
    "cannot check a webhook",
)
_SETTINGS = {
    "PAYSTREAM_API_TOKEN": API_TOKEN,
    "PAYSTREAM_ENCRYPTION_KEYS": "a-key-for-the-simulator",
    "PAYSTREAM_PUBLIC_URL": PUBLIC_URL,
    "PAYSTREAM_LEASE_SECONDS": "120",
    "PAYSTREAM_API_WAIT_SECONDS": "8",
}


@dataclass
class Workshop:
    """What one worker keeps from history to history."""

    schema: Schema
    folder: Path
    app: FastAPI | None = None

    def play(self, history: History) -> list[Outcome]:
        self.schema.empty()
        clock = Clock()
        loop = VirtualLoop(clock)
        try:
            with clock.in_force(), _sabotaged(history.sabotage):
                return loop.run_until_complete(_World(self, history, clock, loop).run())
        finally:
            loop.close()


def cast(history: History, number: int) -> tuple[Flow, bool]:
    """A purchase's flow, and whether it is polite."""
    flows, dice = all_flows(), Random(f"cast:{history.seed}:{number}")
    is_polite = dice.random() < POLITE_SHARE
    [drawn] = dice.choices(list(flows.values()), [flow.weight for flow in flows.values()])
    return flows[history.flow] if history.flow else drawn, is_polite


class _World:
    def __init__(self, shop: Workshop, history: History, clock: Clock, loop: VirtualLoop) -> None:
        self._shop, self._history, self._clock, self._loop = shop, history, clock, loop
        self._doors = AsgiDoors()
        self._stage = Stage(history.seed, clock, self._doors, history.only_faults)
        self._broker = Broker(self._stage)
        kinds = dict.fromkeys(kind for flow in all_flows().values() for kind in flow.models)
        self._models = {kind: kind(self._stage) for kind in kinds}
        self._scripts: dict[Purchase, Script] = {}

    async def run(self) -> list[Outcome]:
        stage, logs = self._stage, Logs(self._broker)
        with self._stand_ins(), logs.in_force():
            services, database = self._services(logs)
            pipeline = Pipeline(stage, services, database, self._broker)
            operator = Operator(stage, services, self._broker, pipeline.parts, self._scripts)
            pipeline.on_claim = operator.meddle
            try:
                flows = self._start_purchases(Scene(services, self._models, self._broker.events_of))
                await self._until_rest(pipeline, operator)
                listed = await judge_all(services, self._broker, operator, self._scripts)
            finally:
                for task in (*stage.tasks, *pipeline.calls):
                    task.cancel()
                await self._loop.idle()
                await services.close()
        return [
            Outcome.of(purchase, flows.get(purchase, ""), purchase in listed)
            for purchase in (stage.nobody, *self._scripts)
        ]

    def _services(self, logs: Logs) -> tuple[Services, SimulatedDatabase]:
        values = _SETTINGS | {"DATABASE_URL": self._shop.schema.url}
        for flow in all_flows().values():
            values |= flow.settings(Random(f"{flow.name}:{self._history.seed}"), self._shop.folder)
        services = Services(load_settings(values))
        database = SimulatedDatabase(services.settings, self._clock)
        vars(services).update(database=database, publisher=self._broker, admin=logs)
        app = self._shop.app = self._shop.app or create_app(services)
        app.state.services = services
        self._doors.api_app = app
        self._doors.ingress_app = Webhooks(services.settings, self._broker)
        return services, database

    def _start_purchases(self, scene: Scene) -> dict[Purchase, str]:
        flows = {}
        for number in self._history.numbers:
            flow, is_polite = cast(self._history, number)
            purchase = self._stage.purchases[number] = Purchase(self._stage, number, is_polite)
            self._scripts[purchase] = flow.script(purchase, scene)
            purchase.spawn(self._scripts[purchase].run())
            flows[purchase] = flow.name
        return flows

    async def _until_rest(self, pipeline: Pipeline, operator: Operator) -> None:
        """Chores and the operator's looks come in rounds, at times that no purchase can move."""
        clock, stage, next_round, rounds = self._clock, self._stage, 0, 0
        while clock.seconds < _MAX_DAYS * DAY:
            next_timer = await self._settle(pipeline)
            if clock.tick >= next_round:
                rounds += 1
                is_last = self._is_quiet
                await pipeline.run_chores(with_listed=is_last or rounds % _ROUNDS_TO_A_LIST == 0)
                await self._settle(pipeline)
                await operator.look_at_the_list()
                next_timer = await self._settle(pipeline)
                if is_last and self._is_quiet:
                    return
                next_round = wake_tick(clock.tick, min(max(clock.seconds / 3, 60), 18 * HOUR))
            ticks = (next_round, next_timer, pipeline.next_due)
            clock.move_to(max(min(tick for tick in ticks if tick is not None), clock.tick + 1))
        stage.nobody.fail(CRASH, f"no rest after {_MAX_DAYS} days")

    @property
    def _is_quiet(self) -> bool:
        stage = self._stage
        return not stage.tasks and (self._clock.tick - stage.last_active) * TICK > _QUIET

    async def _settle(self, pipeline: Pipeline) -> int | None:
        """Do all that is due in this tick. Returns the tick of the next timer."""
        for _ in range(_MAX_STEPS_IN_A_TICK):
            next_timer = await self._loop.idle()
            if not await pipeline.step():
                return next_timer
        raise RuntimeError(f"the pipeline spins at {self._clock.now}, seed {self._history.seed}")

    @contextmanager
    def _stand_ins(self) -> Iterator[None]:
        stage, network = self._stage, Network(self._stage, self._models.values())

        def token_bytes(size: int | None = None) -> bytes:
            return current.get(stage.nobody).token_bytes(size)

        def on_log(_logger: object, _level: str, entry: Any) -> Any:
            if entry["event"] in _SWALLOWED_EXCEPTIONS:
                text = " ".join(str(value) for value in entry.values())
                current.get(stage.owner(text)).fail(CRASH, f"an exception was logged: {text}")
            raise structlog.DropEvent

        def on_error(_loop: asyncio.AbstractEventLoop, context: Any) -> None:
            stage.nobody.fail(CRASH, f"{context['message']}: {context.get('exception')!r}")

        self._loop.set_exception_handler(on_error)
        with ExitStack() as stack:
            stack.enter_context(patch("paystream.http.Wire", lambda _: network))
            stack.enter_context(patch("secrets.token_bytes", token_bytes))
            stack.callback(structlog.configure, **structlog.get_config())
            structlog.configure(processors=[on_log])
            yield


@contextmanager
def _sabotaged(name: str | None) -> Iterator[None]:
    with ExitStack() as stack:
        for flow in all_flows().values():
            for sabotage in flow.sabotages:
                if sabotage.name == name:
                    stack.enter_context(sabotage.patch())
        yield
