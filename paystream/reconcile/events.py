"""Whether our records and `payments.events` tell the same, in both directions.

The order of reading makes it safe beside live traffic. An event is looked for in the tables only
after it was seen in the log. A settlement is looked for in the outbox, and only then in the log.
"""

import asyncio
from collections.abc import Collection, Iterable, Sequence
from datetime import UTC, datetime, timedelta
from typing import Any

from msgspec import msgpack
from msgspec.structs import replace

from paystream.kafka.record import Record
from paystream.reconcile.context import Run
from paystream.reconcile.flow import Flow
from paystream.reconcile.model import Difference, InFlight, Settlement, Unchecked, Verdict, in_words
from paystream.reconcile.report import LOG
from paystream.reconcile.rules import Told, compare_events
from paystream.times import to_datetime
from schemas.codec import BUILT_IN
from schemas.events import PaymentEvent
from schemas.topics import PAYMENT_EVENTS

_CLOCK_SKEW = timedelta(hours=1)  # between PostgreSQL and the hosts that publish
_WANTED, _TOLD, _IN_OUTBOX = "wanted ids", "told", "in the outbox"
_IN_STEPS = "subjects refunded in steps"


async def compare_payment_events(run: Run, flows: Sequence[Flow], known: Collection[str]) -> None:
    """`known` holds the event flows of every module, chosen or not."""
    await _note_the_periods_events(run, flows, known)
    starts = [await _note_settlements(run, flow) for flow in flows]
    if oldest := min(filter(None, starts), default=None):
        kept_since = await _find_events(run, oldest - _CLOCK_SKEW)
        for flow in flows:
            for value in run.scratch.values(f"settlements {flow.name}"):
                ours = _with_refund_steps(run, flow, msgpack.decode(value, type=Settlement))
                run.report.add(flow.name, LOG, verdict := _verdict(run, flow, ours, kept_since))
                # Past a lost step, a true refund cannot be told from an invented one.
                if ours.refunded_in_steps and not isinstance(verdict, Difference | Unchecked):
                    for it in _unpacked(run.scratch.get(f"events {flow.name}", ours.subject)):
                        if it.event_id not in ours.event_ids:
                            run.report.add(flow.name, LOG, _extra(flow, it))


async def _note_the_periods_events(run: Run, flows: Sequence[Flow], known: Collection[str]) -> None:
    chosen = {name: flow for flow in flows for name in flow.event_flows}

    def note(records: list[Record]) -> None:
        for record in filter(run.is_in_period, records):
            event = run.decode(record)
            if event is None:
                run.report.add("any", LOG, Unchecked("a record on payments.events cannot be read"))
            elif flow := chosen.get(event.flow):
                run.scratch.add(f"events {flow.name}", [(event.reference, _packed(event))])
            elif event.flow not in known:
                reason = "payments.events has an event of a flow that is not reconciled"
                run.report.add("any", LOG, Unchecked(reason, event.flow[:50]))

    await run.read([PAYMENT_EVENTS], run.period.start, note)


async def _note_settlements(run: Run, flow: Flow) -> datetime | None:
    """Reports the events that none accounts for. Returns when the oldest began."""
    scratch, oldest = run.scratch, None
    for name in (flow.subjects, f"events {flow.name}"):
        for subjects in scratch.batches(name):
            scratch.mark(f"both {flow.name}", subjects)
    for subjects in scratch.batches(f"both {flow.name}"):
        async with run.snapshot() as session:
            # Anyone may have written an event, and PostgreSQL refuses a NUL.
            settlements = await flow.settlements(session, [s for s in subjects if "\0" not in s])
        heard = [it for s in subjects for it in _unpacked(scratch.get(f"events {flow.name}", s))]
        heard_ids = {it.event_id for it in heard}
        accounted = {(it.subject, event_id) for it in settlements for event_id in it.event_ids}
        # Their events can be judged only once the older ones have been read.
        in_steps = {it.subject for it in settlements if it.refunded_in_steps}
        scratch.mark(_IN_STEPS, in_steps)
        for it in heard:
            if (it.subject, it.event_id) not in accounted and it.subject not in in_steps:
                run.report.add(flow.name, LOG, _extra(flow, it))
        put_off = in_steps & {it.subject for it in heard}
        for ours in settlements:
            was_heard = ours.subject in put_off or heard_ids & {*ours.event_ids}
            if was_heard or run.period.overlaps(ours.first_at, ours.last_at):
                scratch.add(f"settlements {flow.name}", [(ours.subject, msgpack.encode(ours))])
                scratch.mark(_WANTED, ours.event_ids)
                oldest = min(oldest or ours.first_at, ours.first_at)
    return oldest


async def _find_events(run: Run, start: datetime) -> datetime | None:
    """Returns the time before which the log may have lost records, if that is after `start`."""
    scratch, admin = run.scratch, run.services.admin

    def is_wanted(it: PaymentEvent) -> bool:
        may_be_a_step = it.kind == "refunded" and scratch.has(_IN_STEPS, it.reference)
        return may_be_a_step or scratch.has(_WANTED, it.event_id)

    def keep(events: Iterable[PaymentEvent | None]) -> None:
        wanted = [it for it in events if it and is_wanted(it)]
        scratch.add(_TOLD, ((it.event_id, _packed(it)) for it in wanted))

    def from_outbox(rows: list[dict[str, Any]]) -> None:
        keep(events := [BUILT_IN.decode(PaymentEvent, row["value"]) for row in rows])
        scratch.mark(_IN_OUTBOX, (it.event_id for it in events))

    sql = "SELECT value FROM outbox WHERE topic = %(topic)s"
    await run.each(sql, from_outbox, topic=PAYMENT_EVENTS.name)

    partitions = await asyncio.to_thread(admin.partitions, [PAYMENT_EVENTS])
    firsts = await asyncio.to_thread(admin.beginnings, partitions)
    ends = await asyncio.to_thread(admin.ends, partitions)
    trimmed = {(place[1], first) for place, first in firsts.items() if first}
    edges = [datetime.now(UTC) for place, first in firsts.items() if 0 < first == ends[place]]

    def from_log(records: list[Record]) -> None:
        keep(map(run.decode, records))
        at_an_edge = (it for it in records if (it.partition, it.offset) in trimmed)
        edges.extend(to_datetime(it.timestamp_ms * 1000) for it in at_an_edge)

    await run.read([PAYMENT_EVENTS], start, from_log)
    return max(edges, default=None)


def _with_refund_steps(run: Run, flow: Flow, ours: Settlement) -> Settlement:
    """From the newest back: each refund's amount gives the total before it, and so the next id."""
    total, event_ids = ours.refunded_in_steps, [*ours.event_ids]
    while total > 0:
        event_ids.append(flow.refund_event_id(ours.subject, total))
        told = _unpacked(run.scratch.get(_TOLD, event_ids[-1]))
        total -= told[0].amount_minor if told and told[0].amount_minor > 0 else total
    return replace(ours, event_ids=tuple(event_ids))


def _extra(flow: Flow, it: Told) -> Difference:
    sentence = (
        f"Event {it.event_id} says that {in_words(it.amount_minor, it.currency)} "
        f"was {it.kind}, and our records have no such payment."
    )
    return Difference("extra", flow.reference(it.subject), sentence)


def _verdict(run: Run, flow: Flow, ours: Settlement, kept_since: datetime | None) -> Verdict:
    reference = flow.reference(ours.subject)
    told = [it for event_id in ours.event_ids for it in _unpacked(run.scratch.get(_TOLD, event_id))]
    verdict = compare_events(ours, told, reference)
    if isinstance(verdict, Difference):
        if kept_since and ours.first_at < kept_since:
            return Unchecked("payments.events no longer reaches back to it", reference)
    elif any(run.scratch.has(_IN_OUTBOX, event_id) for event_id in ours.event_ids):
        return InFlight("its event is in the outbox", reference)
    return verdict


def _packed(event: PaymentEvent) -> bytes:
    return msgpack.encode(Told.by(event))


def _unpacked(values: Iterable[bytes]) -> list[Told]:
    return [msgpack.decode(value, type=Told) for value in values]
