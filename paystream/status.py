"""Lag and backlog: how far behind each part is, and what waits for a person."""

import asyncio
from typing import Any

from paystream.carts.story import unlinked_orders
from paystream.db.database import Session
from paystream.effects.operator import count_open_effects
from paystream.services import Services
from schemas.topics import READERS


async def status(services: Services) -> dict[str, Any]:
    lag = await asyncio.to_thread(consumer_lag, services)
    async with services.database.report() as session:
        carts = await session.rows("SELECT status, count(*) FROM carts GROUP BY 1 ORDER BY 1")
        return {
            "lag": lag,
            "carts": {row["status"]: row["count"] for row in carts},
            **await backlog(session),
            "unlinked_fluid_orders": await unlinked_orders(session),
        }


def consumer_lag(services: Services) -> dict[str, int]:
    return {name: services.admin.lag(name, topics) for name, topics in READERS.items()}


async def backlog(session: Session) -> dict[str, Any]:
    """Reads only open work, so its cost does not grow with history."""
    effects = await count_open_effects(session)
    [counts] = await session.rows(
        """SELECT (SELECT count(*) FROM outbox) AS outbox,
                  (SELECT count(*) FROM dead_letters WHERE state = 'open') AS dead_letters,
                  (SELECT count(*) FROM reviews WHERE choice IS NULL) AS reviews,
                  (SELECT count(*) FROM order_payments
                   WHERE hold IS NOT NULL OR status = 'disputed') AS held"""
    )
    return {
        "effects": [{k: row[k] for k in ("receiver", "state", "count")} for row in effects],
        "outbox": counts["outbox"],
        "needs_operator": {
            "unknown_outcomes": sum(row["need_person"] for row in effects),
            "calls_turned_away_20_times": sum(row["turned_away"] for row in effects),
            "dead_letters": counts["dead_letters"],
            "reviews": counts["reviews"],
            "held_payments": counts["held"],
        },
    }
