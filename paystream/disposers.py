"""How a flow hands its payments to the judge in `paystream.operating.dispositions`."""

from collections.abc import Awaitable, Callable, Collection, Sequence
from datetime import timedelta
from typing import NamedTuple

from paystream.db.database import Session
from paystream.disposition import Disposed, Evidence
from paystream.effects.store import load_book
from paystream.settings import Settings
from paystream.totals.store import Arrivals

_TIMES = """
    SELECT key, CASE WHEN state IN ('done', 'cancelled') THEN updated_at ELSE created_at END AS at
    FROM effects WHERE entity = ANY(%(entities)s) AND (state <> 'done' OR result = 'failure')
"""


class Disposer(NamedTuple):
    """For the entities `prefix:id`. SQL's `watch_payments` tells the judge when one has changed."""

    prefix: str
    read: Callable[[Session, Settings, list[str]], Awaitable[Sequence[Disposed]]]
    """Gets the ids, and gives each payment of theirs. It runs in one snapshot, and only reads."""
    begin: Callable[[Session, str], Awaitable[None]] | None = None
    """Stores an empty payment, if an unusable webhook is the first that we hear of it."""
    planner: str | None = None
    """The `flow` whose planner must hear of `handled`, because its calls cannot be cancelled."""
    arrivals: Arrivals | None = None
    """For a flow whose events bear the provider's time, and not the time that we heard of it."""


async def evidence_of(session: Session, settings: Settings, entities: Collection[str]) -> Evidence:
    """All that is stored of these entities' calls and reviews."""
    book = await load_book(session, entities, lock=False)
    times = await session.rows(_TIMES, entities=list(entities)) if entities else []
    overdue_after = timedelta(seconds=settings.paystream_overdue_seconds)
    return Evidence(book, overdue_after, {row["key"]: row["at"] for row in times})


def first_look(settings: Settings) -> timedelta:
    """How soon a provider is first asked about what we gave up, or about what it has accepted."""
    soon = 4 * settings.paystream_retry_base_seconds
    return timedelta(seconds=min(soon, settings.paystream_overdue_seconds))


def of_notices(prefix: str, kind: str) -> Disposer:
    """For the questions that notifications lead to, before we know whose payment each is."""

    async def read(session: Session, settings: Settings, ids: list[str]) -> list[Disposed]:
        entities = [f"{prefix}:{its_id}" for its_id in ids]
        evidence, disposed = await evidence_of(session, settings, entities), []
        for entity in entities:
            asked = (it for it in evidence.book.effects_of(entity).values() if it.kind == kind)
            # To discard such a question's dead letter is to say that it is about nothing.
            alive = (question for question in asked if question.state != "dead")
            if state := evidence.calls(alive, "the provider to say what it is about"):
                disposed.append(Disposed(entity, "notification", None, None, state))
        return disposed

    return Disposer(prefix, read)
