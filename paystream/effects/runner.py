"""Performs one receiver's effects.

The order of durable steps:

1. A claim commits "in flight", for the slots that are free or are about to be.
2. The call is made, with no database connection held, and never outlives its lease. Its answer
   frees the slot.
3. The outcome is committed, together with whatever the flow plans next.

A crash after 1 and before 3 lets the lease expire, which means unknown, never waiting. No more
than twice as many effects as there are slots are ever between those two steps.
"""

import asyncio
import time
from collections import defaultdict
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass

from paystream import metrics, tracing
from paystream.db.database import ConflictError, Database
from paystream.effects import store
from paystream.effects.gate import Gate
from paystream.effects.interfaces import Planner, Receiver
from paystream.effects.model import (
    Done,
    Effect,
    NotYet,
    Outcome,
    Report,
    Unavailable,
    Unknown,
    name_of,
)
from paystream.effects.slots import HOLD_SECONDS, Slots
from paystream.errors import (
    CallError,
    NoReplyError,
    SealedError,
    SetupError,
    UnavailableError,
    describe,
)
from paystream.logs import log
from paystream.waiting import wait_for_event

_POLL_SECONDS = 30.0  # only a fallback: `wake_those_due` is what finds new work
_TIMER_SECONDS = 0.005
_MAX_FAILURES = 20
_GATHER_SECONDS = 0.05
_RECORD_GRACE_SECONDS = 10


@dataclass(eq=False)
class _Call:
    effect: Effect
    lease_ends: float
    timeout: asyncio.Timeout | None = None


class Runner:
    """Any number may run for one receiver, in any processes. Each has its own slots and breaker."""

    def __init__(
        self,
        database: Database,
        receiver: Receiver,
        planners: Mapping[str, Planner],
        lease_seconds: float,
        on_recorded: Callable[[], None] = lambda: None,
        may_call: Callable[[], bool] = lambda: True,
    ) -> None:
        """While `may_call` says no, nothing is claimed."""
        self._database = database
        self._receiver = receiver
        self._planners = planners
        self._lease = lease_seconds
        self._on_recorded = on_recorded
        self._may_call = may_call
        self._gate = Gate(min(receiver.policy.base_seconds, 1.0), receiver.calls_per_second)
        self._slots = Slots(receiver.slots)
        self._turns = asyncio.Semaphore(receiver.slots)
        self._calls: dict[_Call, asyncio.Task[None]] = {}
        self._reports: list[Report] = []
        self._may_claim = asyncio.Event()
        self._may_record = asyncio.Event()
        self._must_record = asyncio.Event()
        self._next_claim_at = 0.0
        self._call_seconds = metrics.CALL_SECONDS.labels(receiver.name)
        metrics.CALLS_IN_FLIGHT.labels(receiver.name).set_function(lambda: self._slots.in_use)
        self._failures = 0
        metrics.BREAKER_OPEN.labels(receiver.name).set_function(lambda: self._gate.is_broken)

    @property
    def is_broken(self) -> bool:
        return self._gate.is_broken

    def wake(self) -> None:
        """Something may have become due."""
        self._next_claim_at = 0.0
        self._may_claim.set()

    async def run(self, stopping: asyncio.Event) -> None:
        """Work until `stopping` is set, then see the calls in flight to their end."""
        calls_ended = asyncio.Event()

        async def call_until_stopped() -> None:
            await self._keep_claiming(stopping)
            await asyncio.gather(*self._calls.values())
            calls_ended.set()
            self._may_record.set()

        renewing = asyncio.create_task(self._keep_leases())
        work = [
            asyncio.create_task(call_until_stopped()),
            asyncio.create_task(self._keep_recording(calls_ended)),
        ]
        try:
            await asyncio.gather(*work)
        finally:
            for task in (renewing, *work, *self._calls.values()):
                task.cancel()

    @property
    def _is_worth_recording(self) -> bool:
        """At once: unrecorded outcomes count towards the bound, and would soon stop the claims."""
        return len(self._reports) >= self._receiver.slots * 0.75

    async def _keep_claiming(self, stopping: asyncio.Event) -> None:
        while not stopping.is_set():
            self._may_claim.clear()
            await _through_an_outage(self._claim())
            now = time.monotonic()
            pause = max(self._gate.wait(now), self._next_claim_at - now)
            pause = pause or self._slots.wait(now) + _TIMER_SECONDS
            await wait_for_event(self._may_claim, min(pause, _POLL_SECONDS))

    async def _keep_recording(self, calls_ended: asyncio.Event) -> None:
        next_at = 0.0
        while not calls_ended.is_set():
            if not self._reports:
                self._may_record.clear()
                await self._may_record.wait()
            # A lone outcome is recorded at once. Those that come soon after share a transaction.
            self._must_record.clear()
            if not self._is_worth_recording and (pause := next_at - time.monotonic()) > 0:
                await wait_for_event(self._must_record, pause)
            next_at = time.monotonic() + _GATHER_SECONDS
            await _through_an_outage(self._record())
        give_up_at = time.monotonic() + _RECORD_GRACE_SECONDS
        while self._reports and time.monotonic() < give_up_at:
            await _through_an_outage(self._record())

    async def _claim(self) -> None:
        now = time.monotonic()  # before the claim, so the lease ends here first
        if now < self._next_claim_at or not self._may_call():
            return
        gate, unanswered = self._gate, len(self._calls)
        room = self._slots.room(now, unanswered, len(self._reports), may_go_ahead=gate.is_wide_open)
        if (allowed := gate.allowance(now, room, unanswered)) <= 0:
            return
        self._next_claim_at = now + _POLL_SECONDS
        async with self._database.session() as session:
            effects = await store.claim(session, self._receiver.name, allowed, self._lease)
        self._gate.took(len(effects), now)
        if len(effects) == allowed:
            self.wake()  # there may be more
        for effect in effects:
            call = _Call(effect, now + self._lease)
            self._calls[call] = asyncio.create_task(self._make(call))

    async def _make(self, call: _Call) -> None:
        if not await self._take_a_slot():
            await self._hand_back(call)
            return
        outcome = await self._call_in_its_slot(call)
        report = self._receiver.report(call.effect, outcome)
        self._gate.heard(report, time.monotonic())
        self._reports.append(report)
        del self._calls[call]
        self._may_record.set()
        if self._is_worth_recording:
            self._must_record.set()
        if not self._next_claim_at:  # more may be due
            self._may_claim.set()
        if not isinstance(outcome, Done | NotYet):
            name = name_of(outcome)
            log.warning(
                "call not done", effect=call.effect.key, outcome=name, reason=outcome.reason
            )

    async def _take_a_slot(self) -> bool:
        """What would have stopped a claim also stops one that has had to wait."""
        if not self._turns.locked():
            return await self._turns.acquire()
        give_up_at = time.monotonic() + HOLD_SECONDS
        try:
            async with asyncio.timeout(HOLD_SECONDS):
                await self._turns.acquire()
        except TimeoutError:
            return False
        now = time.monotonic()
        is_shut = self._gate.is_broken or self._gate.wait(now) > 0
        if is_shut or now > give_up_at or not self._may_call():
            self._turns.release()
            return False
        return True

    async def _hand_back(self, call: _Call) -> None:
        effect = call.effect
        try:
            planner = self._planners[effect.flow]
            await self._database.atomically(lambda it: store.hand_back(it, planner, effect))
        except Exception as error:  # if it did not commit, its lease will expire
            log.warning("claim not handed back", effect=effect.key, error=describe(error))
        del self._calls[call]
        self.wake()

    async def _call_in_its_slot(self, call: _Call) -> Outcome:
        effect, began = call.effect, time.monotonic()
        step = "call" if effect.state == "in_flight" else "look up"
        span = tracing.child(
            f"{step} {effect.receiver} {effect.kind}", [effect.trace], "client", effect=effect.key
        )
        self._slots.begun(call, began)
        try:
            outcome = await self._outcome(call, call.lease_ends - began)
        finally:
            self._slots.ended(call, ended := time.monotonic())
            self._turns.release()  # the next runs only once the gate has heard of this one
        span.end(name := name_of(outcome))
        self._call_seconds.observe(ended - began)
        metrics.CALLS.labels(self._receiver.name, name).inc()
        return outcome

    async def _outcome(self, call: _Call, lease_left: float) -> Outcome:
        effect = call.effect
        omitted = "not sent: " if effect.state == "in_flight" else ""  # an unknown may have been
        if lease_left < self._lease / 4:
            # We were frozen or starved. An operator may soon be told that it is unknown.
            return Unavailable(f"{omitted}the worker stalled after claiming it")
        handler = self._receiver.handlers.get(effect.kind)
        if handler is None:
            return Unavailable(f"{omitted}this release has no handler for {effect.kind}")
        try:
            async with asyncio.timeout(lease_left) as call.timeout:
                if effect.state == "in_flight":
                    return await handler.perform(effect)
                return await handler.settle(effect)
        except SealedError as error:
            return Unavailable(str(error), is_isolated=True)
        except (CallError, UnavailableError) as error:
            # A lookup that fails has learned nothing, whether or not it was sent.
            nothing_new = not isinstance(error, NoReplyError) or effect.state == "unknown"
            return Unavailable(str(error)) if nothing_new else Unknown(str(error))
        except TimeoutError:
            return Unknown("no answer before the lease ran out")
        except Exception as error:
            return Unknown(f"the handler failed: {describe(error)}")

    async def _record(self) -> None:
        by_flow: defaultdict[str, list[Report]] = defaultdict(list)
        for report in self._reports:
            by_flow[report.claimed.flow].append(report)
        for reports in by_flow.values():
            await self._record_apart_if_need_be(reports)
            self._may_claim.set()
            self._on_recorded()

    async def _record_apart_if_need_be(self, reports: list[Report]) -> None:
        try:
            planner = self._planners[reports[0].claimed.flow]
            entities = {report.claimed.entity for report in reports}
            async with (
                self._database.transaction() as session,
                planner.open(session, entities) as book,
            ):
                for report in reports:
                    book.record(report, self._receiver.policy)
            if book.has_due_effects:
                self._next_claim_at = 0.0
            self._failures = 0
        except Exception as error:
            if await self._may_pass(error):
                raise
            if len(reports) > 1:
                for report in reports:
                    await self._record_apart_if_need_be([report])
                return
            await self._leave_to_a_person(reports[0], describe(error))
            self._failures = 0
        recorded = set(map(id, reports))
        self._reports = [report for report in self._reports if id(report) not in recorded]

    async def _leave_to_a_person(self, report: Report, fault: str) -> None:
        log.error("outcome not recorded", effect=report.claimed.key, error=fault)
        try:
            async with self._database.session() as session:
                await store.leave_unrecorded(session, report, fault)
        except (UnavailableError, SetupError):
            raise
        except Exception as error:  # its lease will expire, and its payment become overdue
            log.error("effect not marked", effect=report.claimed.key, error=describe(error))

    async def _may_pass(self, error: Exception) -> bool:
        """An outage and a collision do. What keeps coming while PostgreSQL answers is a fault."""
        if not isinstance(error, UnavailableError):
            return isinstance(error, SetupError)
        await self._database.check()
        self._failures += 1
        return self._failures <= _MAX_FAILURES

    async def _keep_leases(self) -> None:
        while True:
            await asyncio.sleep(self._lease / 8)
            now = time.monotonic()
            ageing = [call for call in self._calls if call.lease_ends - now < self._lease * 0.75]
            if not ageing:
                continue
            try:
                async with self._database.session() as session:
                    kept = await store.renew(session, [c.effect for c in ageing], self._lease)
            except UnavailableError:
                continue
            for call in ageing:
                running = call in self._calls and call.timeout and not call.timeout.expired()
                if call.effect.key in kept and running and call.timeout:
                    call.lease_ends = now + self._lease
                    left = call.lease_ends - time.monotonic()
                    call.timeout.reschedule(asyncio.get_running_loop().time() + left)


async def wake_those_due(database: Database, runners: Mapping[str, Runner]) -> None:
    """One query for all, so that an idle receiver costs nothing."""
    async with database.session() as session:
        for name in await store.receivers_with_due_work(session, runners):
            runners[name].wake()


async def _through_an_outage(step: Awaitable[None]) -> None:
    """The caller's loop tries again."""
    try:
        await step
    except ConflictError:
        pass
    except UnavailableError as error:
        log.warning("unavailable, trying again", error=str(error))
        await asyncio.sleep(0.5)
