"""Receivers as every process sees them: paused or not, and with a breaker open or not."""

from collections.abc import Collection
from typing import Any

from paystream.db.database import Session
from paystream.effects.book import Entry
from paystream.effects.model import Decision
from paystream.effects.operator import count_open_effects
from paystream.effects.store import add_journal_entries
from paystream.errors import NotFoundError, OperatorError

REPORT_SECONDS = 2.0
EVERY_RECEIVER = "all"
REPLAYS = "replays"
"""It calls nobody outside, so pausing all leaves it running."""

_RECENTLY = f"now() - interval '{REPORT_SECONDS * 5} s'"


async def report(session: Session, running: Collection[str], broken: Collection[str]) -> set[str]:
    """A sinks process says what it runs. Returns the paused ones."""
    rows = await session.rows(
        """INSERT INTO receivers AS r (name, seen_at, broken_at)
           SELECT name, now(), CASE WHEN name = ANY(%(broken)s::text[]) THEN now() END
           FROM unnest(%(names)s::text[]) AS name
           ON CONFLICT (name) DO UPDATE
           SET seen_at = now(), broken_at = coalesce(excluded.broken_at, r.broken_at)
           RETURNING name, paused_at""",
        names=sorted(running),
        broken=list(broken),
    )
    return {row["name"] for row in rows if row["paused_at"]}


async def list_receivers(session: Session) -> list[dict[str, Any]]:
    rows = await session.rows(
        f"""SELECT name, paused_at, coalesce(seen_at > {_RECENTLY}, false) AS is_running,
                   coalesce(broken_at > {_RECENTLY}, false) AS is_breaker_open
            FROM receivers ORDER BY name"""
    )
    counts = {
        (it["receiver"], it["state"]): it["count"] for it in await count_open_effects(session)
    }
    states = ("waiting", "in_flight", "unknown", "dead")
    return [row | {it: counts.get((row["name"], it), 0) for it in states} for row in rows]


async def set_paused(session: Session, name: str, paused: bool, decision: Decision) -> list[str]:
    """A paused receiver gets no new call or lookup. Calls under way go on to their end."""
    known = [row["name"] for row in await session.rows("SELECT name FROM receivers ORDER BY 1")]
    names = [it for it in known if it == name or (name == EVERY_RECEIVER and it != REPLAYS)]
    if not names:
        choices = ", ".join(known) or "none yet, since no sinks process has run"
        raise NotFoundError(f"there is no receiver {name!r}; there are: {choices}")
    changed = await session.rows(
        """UPDATE receivers SET paused_at = CASE WHEN %(paused)s THEN now() END
           WHERE name = ANY(%(names)s) AND (paused_at IS NULL) = %(paused)s RETURNING name""",
        names=names,
        paused=paused,
    )
    event = "paused" if paused else "resumed"
    entries = [
        Entry(f"receiver:{row['name']}", row["name"], event, decision.reason, decision.actor)
        for row in changed
    ]
    await add_journal_entries(session, entries)
    return names


async def doubt_open_effects(session: Session, decision: Decision) -> int:
    """After a restore, any call that seems unmade may have been made: make each an unknown.

    A timer keeps its time, because settling some kinds of unknown performs them.
    """
    live = await session.value(
        """SELECT receiver FROM effects WHERE (due_at IS NOT NULL OR state = 'dead')
           AND receiver <> %(replays)s
           AND receiver NOT IN (SELECT name FROM receivers WHERE paused_at IS NOT NULL) LIMIT 1""",
        replays=REPLAYS,
    )
    if live:
        raise OperatorError(f"{live} is not paused: run `paystream receivers pause all` first")
    doubted: int = await session.value(
        """WITH doubted AS (
               UPDATE effects SET state = 'unknown', due_at = coalesce(due_at, now()), lookups = 0,
                   reason = 'it may have been sent since the backup', updated_at = now()
               WHERE state IN ('waiting', 'dead') AND receiver <> %(replays)s
               RETURNING entity, key),
           noted AS (
               INSERT INTO journal (entity, subject, event, detail)
               SELECT entity, key, 'doubted', %(reason)s FROM doubted)
           SELECT count(*) FROM doubted""",
        replays=REPLAYS,
        reason=decision.reason,
    )
    entry = Entry("restore", "effects", f"doubted {doubted}", decision.reason, decision.actor)
    await add_journal_entries(session, [entry])
    return doubted
