"""One run: start the deployment, send and strike, let it come to rest, and judge."""

import asyncio
import random
import sys
import time
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import psycopg

from ops.chaos.aftermath import CHORES, Aftermath, announcements_of, events_on
from ops.chaos.faults import POISON, STRIKES, Steps, Strike, World
from ops.chaos.history import LEASE_SECONDS, Span
from ops.chaos.judges.evidence import Chore, TurnedAway
from ops.chaos.judges.limits import DAMAGE, Verdict, judge_the_rest, totals_of
from ops.chaos.sender import Sender
from ops.chaos.servers import Servers, plain
from ops.chaos.stalls import record_stalls, stalled_seconds
from ops.chaos.stranded import Stranded, over_the_bound
from ops.local.deployment import ROLES, Deployment, unmigrated
from ops.local.release import unpack_release
from ops.local.roles import RoleProcess
from ops.sandbox.bydesign import ByDesign
from ops.terminal import notes
from paystream.effects.slots import OPEN_PER_SLOT
from paystream.errors import UnavailableError
from paystream.services import Services
from paystream.settings import load_settings
from paystream.status import consumer_lag
from schemas.events import DeadLetter
from schemas.topics import DEAD_LETTERS, READERS
from sinks.role import parts_of

__all__ = ["DAMAGE", "Plan", "Workload", "run"]

_SETTINGS = {
    "PAYSTREAM_LEASE_SECONDS": str(LEASE_SECONDS),
    "PAYSTREAM_RETRY_BASE_SECONDS": "0.5",
    "PAYSTREAM_CARD_WAIT_SECONDS": "5",
    "PAYSTREAM_CART_RETENTION_SECONDS": "60",
    "PAYSTREAM_API_WAIT_SECONDS": "5",
    "CARDCOM_RESEND_WAIT_SECONDS": "3",
    "CARDCOM_CALLS_PER_SECOND": "25",  # so that billing lasts long enough to meet the faults
    "SHOP_SWEEP_SECONDS": "15",
    "VENDING_POLL_SECONDS": "3",
    "KAFKA_SESSION_TIMEOUT_SECONDS": "6",
}
# A page whose address was lost on the way to its user is polled for days, as is an unpaid order.
# Nor is anything awaited that is due in over five minutes: no backoff here grows that long.
_WORK_LEFT = """
    SELECT coalesce(json_agg(work), '[]') FROM (
        (SELECT concat(key, ' is ', state, ', due in ', date_trunc('second', due_at - now()),
                       ': ', reason) AS work
         FROM effects WHERE due_at < now() + interval '5 minutes' AND kind <> 'sweep'
                        AND (kind <> 'verify' OR flow = 'orders') LIMIT 10)
        UNION ALL (SELECT 'the outbox holds events' FROM outbox LIMIT 1)) works"""
# A call whose worker was killed or frozen left no outcome in the journal.
_UNKNOWN_BY_REASON = """
    SELECT coalesce(json_object_agg(why, count), '{}') FROM (
        SELECT concat(receiver, ' ', kind, ': ', coalesce(heard, 'its lease expired')) AS why,
               count(*)
        FROM effects e, LATERAL (
            SELECT max(detail) AS heard FROM journal
            WHERE (entity, subject, event) = (e.entity, e.key, 'call unknown')) call
        WHERE state = 'unknown' AND due_at IS NULL GROUP BY why) reasons"""
_OPEN_CALLS = """
    SELECT coalesce(json_object_agg(entity, count), '{}') FROM (
        SELECT entity, count(*) FROM effects
        WHERE due_at IS NOT NULL AND state = 'in_flight' GROUP BY entity) open"""


class Workload(Protocol):
    name: str

    @property
    def entities(self) -> tuple[str, ...]:
        """How the names of its entities begin."""

    async def drive(self, running: Deployment, sender: Sender, seconds: float) -> None:
        """Make the traffic, spread over this long. It runs on the sandbox's loop."""

    def act_as_operator(self, running: Deployment) -> None:
        """Runs once, when all has come to rest."""

    def judge(self, running: Deployment, sender: Sender, after: Aftermath) -> Verdict:
        """Counts. Those named in `DAMAGE` must be zero."""


@dataclass(frozen=True)
class Plan:
    name: str
    seed: int
    seconds: float
    workloads: Sequence[Workload]
    is_full: bool = False
    """Each fault strikes several times, and the providers stay down for a minute."""
    script: Sequence[Strike] = ()
    """These faults in this order, instead of all the usual ones shuffled."""
    servers: Callable[[Path], AbstractContextManager[Servers]] = plain
    starts_as_released: bool = False
    listing: bool = True
    sabotage: tuple[str, str] | None = None
    """A role, and the safeguard to break in it."""

    @property
    def deadline_seconds(self) -> float:
        """A slow machine takes several times as long as planned to send a full run's traffic."""
        return self.seconds + (1800 if self.is_full else 900)


def run(plan: Plan, folder: Path) -> dict[str, Any]:
    notes.print(f"\n{plan.name} (seed {plan.seed}; logs in {folder})", style="bold")
    with ExitStack() as stack:
        release = plan.starts_as_released and unpack_release(folder / "release")
        servers = stack.enter_context(plan.servers(folder))
        given = {**servers.settings, **_SETTINGS}
        if not plan.is_full:
            given["VENDING_QR_SECONDS"] = "45"  # rest comes only when the last code has expired
        running = stack.enter_context(unmigrated(given, folder / "roles"))
        running.program = release or running.program
        running.migrate()
        running.sandbox[ByDesign].lists_payments = plan.listing

        def start_role(role: str, name: str) -> RoleProcess:
            broken = plan.sabotage and plan.sabotage[0] == role and plan.sabotage[1]
            saboteur = (sys.executable, "-P", "-m", "ops.chaos.sabotage", str(broken))
            return running.add(role, name, saboteur if broken else (), **servers.detour)

        for role in ROLES:
            for number in (1, 2):
                start_role(role, f"{role}-{number}")
        for process in running.roles.values():
            process.wait_ready()

        outage = 60 if plan.is_full else 10
        world = World(running, servers, random.Random(plan.seed), outage, start_role)
        return _Run(plan, world).play()


class _Run:
    def __init__(self, plan: Plan, world: World) -> None:
        self.plan = plan
        self.world = world
        self.running = world.running
        self.began = time.monotonic()
        self.struck: Counter[str] = Counter()
        self.stranded = Stranded(self.running.settings["DATABASE_URL"])
        self.unplanned_exits: list[str] = []
        self.waits_for = ["the faults to end"]

    def play(self) -> dict[str, Any]:
        running, plan = self.running, self.plan
        sender = Sender(running, plan.seed)

        sending = [f"the traffic of {it.name} to end" for it in plan.workloads]

        async def drive_one(workload: Workload) -> None:
            await workload.drive(running, sender, plan.seconds)
            sending.remove(f"the traffic of {workload.name} to end")

        async def drive() -> None:
            watching = asyncio.create_task(record_stalls(self.world.history))
            try:
                await asyncio.gather(*map(drive_one, plan.workloads))
            finally:
                watching.cancel()
                await sender.close()

        traffic = asyncio.run_coroutine_threadsafe(drive(), running.sandbox.loop)
        try:
            self._strike()
            sender.faults_ended_at = time.monotonic()
            self._say("the faults are over; waiting for rest")
            self.waits_for = sending
            self._supervise_until(traffic.done)
            traffic.result()
            services = Services(load_settings(running.settings))
            self._come_to_rest(services)
            for_the_operator = self._chores()
            for workload in plan.workloads:
                workload.act_as_operator(running)
            self._come_to_rest(services)
        finally:
            traffic.cancel()

        chores = list((for_the_operator | self._chores()).values())
        after = Aftermath(services.settings, self.world.history, chores, announcements_of(running))
        flows = {it.name: it.judge(running, sender, after) for it in plan.workloads}
        letters = list(events_on(running, DEAD_LETTERS.values()))
        owned = tuple(prefix for workload in plan.workloads for prefix in workload.entities)
        strays = {f"{it.kind} {it.id}" for it in chores if not it.entity.startswith(owned)}
        strays |= {f"letter: {it.id}: {it.reason}" for it in letters if it.payload != POISON}
        completed = totals_of(flows.values())["completed"]
        rest = judge_the_rest(strays, self._poison_without_a_letter(letters), completed)
        slots = {it.name: it.receiver.slots for it in parts_of(services) if it.receiver}
        stranded = self.stranded.most()
        rest.blame("over_ceiling", "left unknown by one kill", over_the_bound(stranded, slots))
        verdicts = flows | {"no flow": rest}
        return {
            "name": plan.name,
            "seed": plan.seed,
            "carts": flows["carts"]["carts"] if "carts" in flows else 0,
            "faults": self.struck.total(),
            **totals_of(verdicts.values()),
            "damage": [
                {"flow": flow, "kind": kind, "count": verdict[kind], "culprits": culprits}
                for flow, verdict in verdicts.items()
                for kind, culprits in verdict.culprits.items()
            ],
            "settled_by_lookup": self._sql(
                "SELECT count(*) FROM journal WHERE event = 'lookup done'"
            ),
            "unknown_by_reason": self._sql(_UNKNOWN_BY_REASON),
            "stranded_by_one_kill": {
                name: {"most": most, "bound": OPEN_PER_SLOT * slots[name]}
                for name, most in stranded.most_common()
            },
            "resends": sender.resends,
            "unplanned_exits": self.unplanned_exits,
            "seconds": round(time.monotonic() - self.began),
            "flows": flows,
            "faults_by_kind": dict(self.struck),
            "reviews_and_dead_calls": [
                f"{it.entity}: {it.id + ' is dead' if it.kind == 'dead' else it.about}"
                for it in chores
                if it.kind != "unknown"
            ],
            "left_by_no_flow": sorted(strays),
            "starved_seconds": stalled_seconds(after.history),
            "faults_in_force": [
                {"fault": it.name, "from": self._at(it.began), "to": self._at(it.ended)}
                for it in sorted(after.history.spans, key=lambda span: span.began)
            ],
            "buyers_who_gave_up": list(map(self._account_of, after.turned_away)),
        }

    def _account_of(self, buyer: TurnedAway) -> dict[str, Any]:
        asks = [
            {"at": self._at(ask.began), "answer": ask.answer, "fault": cause}
            for ask, cause in zip(buyer.asks, buyer.causes, strict=True)
        ]
        return {"buyer": buyer.buyer, "explained": buyer.is_explained, "asks": asks}

    def _at(self, moment: float) -> float:
        return round(moment - self.began, 1)

    def _chores(self) -> dict[str, Chore]:
        return {chore.id: chore for chore in (Chore(*row) for row in self._sql(CHORES))}

    def _schedule(self) -> list[tuple[float, Strike]]:
        plan, chance = self.plan, self.world.chance
        if not (strikes := list(plan.script)):
            strikes = [it for it in STRIKES for _ in range(it.times if plan.is_full else 1)]
            chance.shuffle(strikes)
        span = plan.seconds * 0.85
        return [(2 + span * number / len(strikes), s) for number, s in enumerate(strikes)]

    def _strike(self) -> None:
        schedule = self._schedule()
        active: dict[str, tuple[float, Steps]] = {}

        def advance() -> bool:
            now = time.monotonic() - self.began
            for entry in list(schedule):
                due, strike = entry
                if due <= now and strike.target not in active:
                    schedule.remove(entry)
                    self._say(strike.name)
                    self.struck[strike.name] += 1
                    active[strike.target] = (now, self._recorded(strike))
            for target, (due, steps) in list(active.items()):
                if due <= now:
                    del active[target]
                    if (wait := next(steps, None)) is not None:
                        active[target] = (time.monotonic() - self.began + wait, steps)
            return not (schedule or active)

        self._supervise_until(advance)

    def _recorded(self, strike: Strike) -> Steps:
        """Its steps, after which it goes into the history."""
        began, steps = time.monotonic(), strike.steps(self.world)
        before = self._open_calls() if strike.cuts_off else None
        wait = next(steps, None)
        if strike.name == "kill -9 sinks":
            self.stranded.note_a_kill()
        # A dead or frozen sink's calls stay in flight. Other faults end them, or hide them.
        after = self._open_calls() if strike.cuts_off else None
        if strike.target == "postgres" and before is not None:
            after = before
        open_calls = None if before is None or after is None else before | after
        if wait is not None:
            yield wait
            if strike.is_lasting and open_calls is not None:
                open_calls |= self._open_calls() or Counter()
            yield from steps
        self.world.history.spans.append(
            Span(strike.name, strike.target, began, time.monotonic(), strike.cuts_off, open_calls)
        )

    def _open_calls(self) -> Counter[str] | None:
        try:
            return Counter(self._sql(_OPEN_CALLS))
        except psycopg.OperationalError:
            return None

    def _supervise_until(self, is_done: Callable[[], bool]) -> None:
        """Meanwhile restart what exits by itself, as a production supervisor would."""
        world, servers = self.world, self.world.servers
        while not is_done():
            if time.monotonic() - self.began > self.plan.deadline_seconds:
                raise TimeoutError("\n".join(["no rest. Still waiting for:", *self.waits_for]))
            for child in (*self.running.roles.values(), *servers.brokers, *servers.databases):
                if not child.is_running and child not in world.held:
                    self._say(f"{child.name} exited by itself with {child.exit_code}:")
                    notes.print(child.last_lines())
                    self.unplanned_exits.append(child.name)
                    child.start()
            time.sleep(0.1)

    def _come_to_rest(self, services: Services) -> None:
        self._supervise_until(lambda: all(self._is_at_rest(services) for _ in range(3)))

    def _is_at_rest(self, services: Services) -> bool:
        time.sleep(0.7)
        try:
            self.waits_for = self._sql(_WORK_LEFT) or [
                f"{name} is {lag} behind" for name, lag in consumer_lag(services).items() if lag
            ]
        except (UnavailableError, psycopg.OperationalError) as error:
            self.waits_for = [str(error)]
        return not self.waits_for

    def _poison_without_a_letter(self, letters: Sequence[DeadLetter]) -> set[str]:
        kept = {letter.topic for letter in letters if letter.payload == POISON}
        read_by_us = {topic.name for topics in READERS.values() for topic in topics}
        return (self.world.poisoned & read_by_us) - kept

    def _sql(self, statement: str) -> Any:
        with psycopg.connect(self.running.settings["DATABASE_URL"]) as connection:
            return connection.execute(statement.encode()).fetchall()[0][0]

    def _say(self, text: str) -> None:
        notes.print(f"  {time.monotonic() - self.began:5.0f} s  {text}")
