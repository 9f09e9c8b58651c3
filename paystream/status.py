"""Lag and backlog: how far behind each part is, and what waits for a person."""

import asyncio
from collections.abc import Iterable
from datetime import datetime
from typing import TypedDict, cast

import msgspec

from paystream.catalogue import BUILT_IN
from paystream.db.database import Session
from paystream.declaration import Flow
from paystream.effects.operator import count_open_effects
from paystream.effects.rows import EffectCount
from paystream.flows import sections
from paystream.operating import lists
from paystream.operating.refusals import SourceRow, webhooks_not_taken
from paystream.services import Services
from schemas.topics import READERS

MOST_SHOWN = 20

_COUNTED_AS: dict[lists.Kind, str] = {
    "unknown": "unknown_outcomes",
    "stalled": "calls_turned_away_20_times",
    "letter": "dead_letters",
    "review": "reviews",
    "held": "held_payments",
}


class Backlog(TypedDict):
    effects: list[EffectCount]
    outbox: int
    needs_operator: dict[str, int]
    needs_operator_since: datetime | None


class Status(Backlog):
    """It also has a key for each `Section` that a flow declares."""

    lag: dict[str, int]
    decisions: list[lists.DecisionRow]
    waiting: list[lists.WaitingRow]
    webhooks_not_taken: list[SourceRow]


async def status(services: Services) -> Status:
    found: dict[str, object] = {"lag": await asyncio.to_thread(consumer_lag, services)}
    async with services.database.report() as session:
        for key, section in sections(services.flows).items():
            found[key] = await section.read(session)
        oldest = await lists.needing_a_person(session, limit=MOST_SHOWN, flows=services.flows)
        found["decisions"] = oldest.rows
        found["waiting"] = await lists.waiting_payments(session, MOST_SHOWN)
        found["webhooks_not_taken"] = await webhooks_not_taken(session)
        return cast(Status, found | await backlog(session, services.flows))


def consumer_lag(services: Services) -> dict[str, int]:
    return {name: services.admin.lag(name, topics) for name, topics in READERS.items()}


async def backlog(session: Session, flows: Iterable[Flow] = BUILT_IN) -> Backlog:
    """Reads only open work, so its cost does not grow with history."""
    effects = await count_open_effects(session)
    tallies = await lists.count_decisions(session, flows)
    counts = {tally["kind"]: tally["count"] for tally in tallies}
    return {
        "effects": msgspec.convert(effects, list[EffectCount]),
        "outbox": await session.value("SELECT count(*) FROM outbox"),
        "needs_operator": {name: counts.get(kind, 0) for kind, name in _COUNTED_AS.items()},
        "needs_operator_since": min((tally["oldest"] for tally in tallies), default=None),
    }
