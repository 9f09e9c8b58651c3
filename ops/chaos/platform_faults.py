"""What a platform does to a running site: it cuts the network, fails over, and rolls out."""

import signal
from collections.abc import Collection
from functools import partial

from ops.chaos.faults import Steps, Strike, World
from ops.local.proxy import BOTH_WAYS, Way
from ops.local.roles import COMMAND, RoleProcess
from ops.terminal import notes

_CUT_SECONDS = 20
"""Longer than a lease, a Kafka session and a statement's deadline."""
_NOTICED_SECONDS = 15
"""A connection that was cut stays silent, and shows it only at its next deadline."""
_CUTS: dict[str, Collection[Way]] = {
    "a black hole before {}": BOTH_WAYS,
    "no request reaches {}": ["to the server"],
    "no answer comes from {}": ["to the client"],
}


def _cut(server: str, ways: Collection[Way], world: World) -> Steps:
    for proxy in world.servers.proxies[server]:
        proxy.cut(ways)
    yield _CUT_SECONDS
    for proxy in world.servers.proxies[server]:
        proxy.mend()
    yield _NOTICED_SECONDS


def _promote(lonely_seconds: float, world: World) -> Steps:
    """The primary first loses its standby, so it ends with commits that only it has."""
    pair = world.servers.pair
    assert pair is not None
    with world.holding(pair.primary.server):
        pair.link.cut()
        yield lonely_seconds
        pair.primary.server.kill()
        yield world.chance.uniform(0, 3)
        pair.promote()
        yield 5
        pair.build_standby()


def _upgrade(world: World) -> Steps:
    """As docs/deploying.md says. The sinks and the join read each other, so they go together."""
    running = world.running
    running.program = COMMAND
    notes.print("           migrate")
    running.migrate()
    yield 10
    turns = [["sinks-1", "sinks-2", "streams-1", "streams-2"]]
    turns += [[f"{role}-{n}"] for role in ("api", "ingress") for n in (1, 2)]
    for names in turns:
        notes.print(f"           replace {', '.join(names)}")
        yield from _replace([running.roles[name] for name in names], world)
        yield 5


def _replace(old: list[RoleProcess], world: World) -> Steps:
    with world.holding(*old):
        for process in old:
            process.send(signal.SIGTERM)
        while any(process.is_running for process in old):
            yield 0.5
        new = [world.start_role(process.role, process.name) for process in old]
    while not all(process.is_ready() for process in new):
        yield 0.5


CUTS = tuple(
    Strike(name.format(title), server, partial(_cut, server, ways), 1, cuts_off, is_lasting=True)
    for name, ways in _CUTS.items()
    for server, title, cuts_off in (("kafka", "Kafka", 0), ("postgres", "PostgreSQL", 2))
)
PROMOTIONS = tuple(
    Strike("promote the standby", "postgres", partial(_promote, seconds), 1, 2, is_lasting=True)
    for seconds in (0, 3, _CUT_SECONDS)
)
UPGRADE = Strike("a rolling upgrade", "upgrade", _upgrade)
