"""The faults. Each is a generator that yields the seconds to wait before its next step."""

import asyncio
import random
import shutil
import signal
import subprocess
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from confluent_kafka import KafkaError, Message, Producer

from ops.chaos.history import LEASE_SECONDS, History
from ops.chaos.servers import Servers
from ops.local.deployment import Deployment
from ops.local.process import Child
from ops.local.roles import COMMAND, RoleProcess, child_environment
from ops.sandbox.server import Fault, Provider
from paystream.kafka.config import client_config, topic_name
from paystream.kafka.publisher import written_at
from paystream.settings import load_settings
from schemas.topics import READERS, TOPICS

POISON = b"\xff poison, on purpose"
_ENDLESS = 10**9

Steps = Iterator[float]


@dataclass
class World:
    running: Deployment
    servers: Servers
    chance: random.Random
    outage_seconds: float
    start_role: Callable[[str, str], RoleProcess]
    held: set[Child] = field(default_factory=set)
    """Down or frozen on purpose, so the supervisor leaves them alone."""
    poisoned: set[str] = field(default_factory=set)
    history: History = field(default_factory=History)

    @contextmanager
    def holding(self, *children: Child) -> Iterator[None]:
        self.held.update(children)
        try:
            yield
        finally:
            self.held.difference_update(children)

    def one(self, role: str) -> Child:
        return self.running.roles[f"{role}-{self.chance.choice((1, 2))}"]


@dataclass(frozen=True)
class Strike:
    name: str
    target: str
    """Faults with the same target take turns. All others overlap."""
    steps: Callable[[World], Steps]
    times: int = 1
    """In a full run."""
    cuts_off: int = 0
    """How many sinks lose their open calls to it."""
    is_lasting: bool = False
    """Its first step goes on stranding calls: PostgreSQL takes a claim, and no answer comes."""


def _kill(role: str, world: World, *, wipe: bool = False) -> Steps:
    victim = world.one(role)
    with world.holding(victim):
        victim.kill()
        if wipe:
            shutil.rmtree(world.running.folder / f"{victim.name}-state", ignore_errors=True)
        yield world.chance.uniform(0, 3)
        victim.start()
    yield 4


def _freeze(role: str, world: World) -> Steps:
    victim = world.one(role)
    with world.holding(victim):
        victim.send(signal.SIGSTOP)
        yield LEASE_SECONDS + 4
        victim.send(signal.SIGCONT)
    yield 2


def _join_and_leave(role: str, world: World) -> Steps:
    visitor = world.start_role(role, f"{role}-3")
    with world.holding(visitor):
        yield 12
        visitor.send(signal.SIGTERM)
        while visitor.is_running:
            yield 0.5
        del world.running.roles[visitor.name]


def _kill_brokers(count: int, world: World) -> Steps:
    victims = world.chance.sample(world.servers.brokers, count)
    with world.holding(*victims):
        for victim in victims:
            victim.kill()
        yield world.chance.uniform(6, 10)
        for victim in victims:
            victim.start()
    yield 20  # to catch up, or the next kill would be another total outage


def _restart_postgres(world: World) -> Steps:
    [postgres] = world.servers.databases
    with world.holding(postgres):
        postgres.kill()
        yield world.chance.uniform(0, 3)
        postgres.start()
    yield 5


def _misbehave(fault: dict[str, Any], seconds: float, world: World) -> Steps:
    providers = world.running.sandbox.providers.values()
    for provider in providers:
        # A fault counts its `times` down, which tells how many calls to each route it struck.
        routes = {name for _, _, name in provider.routes}
        provider.faults = [Fault(route, times=_ENDLESS, **fault) for route in routes]
    yield seconds
    for provider in providers:
        ended, provider.faults = provider.faults, []
        for it in ended:
            if it.lose_reply or it.status == 500:
                world.history.spoiled[provider.name, it.route or ""] += _ENDLESS - (it.times or 0)


def _providers_down(world: World) -> Steps:
    sandbox = world.running.sandbox

    async def together(step: Callable[[Provider], Awaitable[None]]) -> None:
        # One by one, on a busy machine, they would stay down for much longer than planned.
        await asyncio.gather(*map(step, sandbox.providers.values()))

    sandbox.run(together(lambda provider: provider.stop()))
    yield world.outage_seconds
    sandbox.run(together(lambda provider: provider.start()))


def _poison(world: World) -> Steps:
    settings = load_settings(world.running.settings)
    producer = Producer(client_config(settings) | {"enable.idempotence": True, "log_level": 0})

    def delivered(name: str, error: KafkaError | None, message: Message) -> None:
        if written_at(error, message) is not None:
            world.poisoned.add(name)

    for topic in TOPICS.values():
        # Under a real cart's key, so that it also replaces that cart in the join's changelog.
        key = f"cart-{world.chance.randrange(1, 200)}".encode()
        producer.produce(
            topic_name(settings, topic), POISON, key, on_delivery=partial(delivered, topic.name)
        )
    while producer.flush(0):
        yield 0.5


def _replay(consumer: str, world: World) -> Steps:
    """An operator runs it again if an outage breaks it off."""
    while True:
        with subprocess.Popen(
            # A dozen run at once in our session, and would take the sandbox's share of the CPU.
            ["nice", "-n", "10", *COMMAND, "replay", consumer, "--from", "0"],
            env=child_environment(world.running.settings),
            cwd=world.running.folder,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        ) as replay:
            try:
                while replay.poll() is None:
                    yield 0.5
            finally:
                replay.kill()
        if replay.returncode == 0:
            return
        yield 10


def _provider_fault(name: str, seconds: float, times: int, **fault: Any) -> Strike:
    return Strike(f"providers {name}", "providers", partial(_misbehave, fault, seconds), times)


STRIKES = (
    *(
        Strike(f"kill -9 {role}", role, partial(_kill, role), times, int(role == "sinks"))
        for role, times in (("ingress", 6), ("streams", 4), ("sinks", 6), ("api", 2))
    ),
    Strike("delete a stream worker's state", "streams", partial(_kill, "streams", wipe=True), 3),
    Strike("freeze a sink past its lease", "sinks", partial(_freeze, "sinks"), 3, cuts_off=1),
    Strike("freeze a stream worker past its session", "streams", partial(_freeze, "streams"), 2),
    Strike("a stream worker joins and leaves", "streams", partial(_join_and_leave, "streams"), 2),
    Strike("a sink joins and leaves", "sinks", partial(_join_and_leave, "sinks"), 2),
    Strike("kill a broker", "kafka", partial(_kill_brokers, 1), 3),
    Strike("kill all brokers", "kafka", partial(_kill_brokers, 3), 1),
    Strike("crash PostgreSQL", "postgres", _restart_postgres, 3, cuts_off=2),
    _provider_fault("slow", 8, 2, delay=2.0),
    _provider_fault("answer 429", 4, 2, status=429, headers={"Retry-After": "1"}),
    _provider_fault("answer 500", 4, 2, status=500),
    _provider_fault("act and lose the reply", 8, 3, lose_reply=True, share=0.2),
    Strike("providers down", "providers", _providers_down, cuts_off=2),
    Strike("poison on every topic", "poison", _poison, 2),
    Strike("replay the webhooks from offset 0", "replay", partial(_replay, "streams")),
    *(
        Strike(f"replay {consumer} from offset 0", f"replay {consumer}", partial(_replay, consumer))
        for consumer in READERS
        if consumer not in ("streams", "dead-letters")
    ),
)


def named(*names: str) -> list[Strike]:
    by_name = {strike.name: strike for strike in STRIKES}
    return [by_name[name] for name in names]
