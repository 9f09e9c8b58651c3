"""Whether our records reflect each webhook in the log.

Each consumer's position is noted before the tables are read, and in the order in which records
travel. So a record that moves on meanwhile is seen at one stage or the next.
"""

import asyncio
from collections.abc import Sequence
from functools import partial
from typing import Any

from paystream.dead_letters.store import INDEXER
from paystream.kafka.admin import Offsets
from paystream.kafka.config import topic_name
from paystream.kafka.record import Record
from paystream.reconcile.context import Run
from paystream.reconcile.flow import Flow, Intake
from paystream.reconcile.model import Difference, InFlight, Unchecked
from paystream.reconcile.report import LOG
from paystream.reconcile.rules import event_ids_in
from schemas.events import DeadLetter
from schemas.topics import Topic

_UNREAD = "unread"
_UNREADABLE = Difference("extra", None, "A record cannot be read, and is not a dead letter.")


async def compare_webhooks(run: Run, flow: Flow, intake: Intake) -> None:
    reached = await run.committed(intake.consumer, intake.topics)

    def note(records: list[Record]) -> None:
        for record in records:
            row = run.decode(record)
            run.scratch.mark(
                _UNREAD, [row.id] if isinstance(row, DeadLetter) else event_ids_in(row)
            )

    for consumer in filter(None, (intake.then, INDEXER)):
        await run.read_unread(consumer, note)
    for topic in await asyncio.to_thread(_cut_short, run, intake.topics):
        reason = f"{topic.name} no longer reaches back to the start of the period"
        run.report.add(flow.name, LOG, Unchecked(reason))
    await run.read(intake.topics, run.period.start, partial(_compare, run, flow, intake, reached))


async def _compare(
    run: Run, flow: Flow, intake: Intake, reached: Offsets, records: list[Record]
) -> None:
    decoded = [(record, run.decode(record)) for record in records if run.is_in_period(record)]
    if not decoded:
        return
    letter_ids = {it.position: it.dead_letter(intake.consumer, "").id for it, _ in decoded}
    async with run.snapshot() as session:
        traced = iter(await intake.trace(session, [it for _, it in decoded if it is not None]))
        sql = "SELECT id, state FROM dead_letters WHERE id = ANY(%(ids)s)"
        rows = await session.rows(sql, ids=list(letter_ids.values()))
    letters = {row["id"]: row["state"] for row in rows}
    for record, event in decoded:
        verdict = _UNREADABLE if event is None else next(traced)
        if verdict is None:
            continue
        if isinstance(verdict, Difference):
            letter, reference = letter_ids[record.position], verdict.reference
            if record.offset >= reached[topic_name(run.settings, record.topic), record.partition]:
                verdict = InFlight(f"{intake.consumer} has yet to read it", reference)
            elif intake.then and event and run.scratch.has(_UNREAD, event.event_id):
                verdict = InFlight(f"{intake.then} has yet to read it", reference)
            elif letters.get(letter) == "open" or run.scratch.has(_UNREAD, letter):
                verdict = InFlight("it is a dead letter, and waits for an operator", reference)
            elif letter in letters:
                verdict = Unchecked(f"it is a dead letter that was {letters[letter]}", reference)
            else:
                sentence = f"{verdict.sentence} It is at {record.position}."
                verdict = Difference(verdict.kind, reference, sentence)
        run.report.add(flow.name, LOG, verdict)


def _cut_short(run: Run, topics: Sequence[Topic[Any]]) -> list[Topic[Any]]:
    """Those that have lost records, and have none left from before the period."""
    admin = run.services.admin
    partitions = admin.partitions(topics)
    trimmed = {place: first for place, first in admin.beginnings(partitions).items() if first}
    if not trimmed:
        return []
    ends = admin.ends(partitions)
    starts = admin.offsets_at(partitions, max(0, int(run.period.start.timestamp() * 1000)))
    names = {place[0] for place, first in trimmed.items() if first in (starts[place], ends[place])}
    return [topic for topic in topics if topic_name(run.settings, topic) in names]
