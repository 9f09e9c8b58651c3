"""Counts of the webhooks that were refused or not acted on, by source."""

from collections.abc import Sequence
from datetime import datetime
from typing import TypedDict

from paystream.db.database import Session, as_json
from paystream.kafka.record import Record
from paystream.times import to_datetime
from schemas.events import RefusedWebhooks

_KEEP = """
    INSERT INTO refused_webhooks AS old
    SELECT hour, provider, outcome, process, max(count), max(last_at)
    FROM json_populate_recordset(NULL::refused_webhooks, %(rows)s) GROUP BY 1, 2, 3, 4
    ON CONFLICT (hour, provider, outcome, process) DO UPDATE
    SET count = greatest(old.count, excluded.count),
        last_at = greatest(old.last_at, excluded.last_at)
"""
_OF_THE_LAST_DAY = """
    SELECT provider, outcome, sum(count)::bigint AS count, max(last_at) AS newest
    FROM refused_webhooks WHERE hour > now() - interval '24 hours' GROUP BY 1, 2
    UNION ALL
    SELECT provider, 'unhandled', count(*), max(received_at) FROM unused_webhooks
    WHERE NOT is_letter AND received_at > now() - interval '24 hours' GROUP BY 1
    ORDER BY 1, 2
"""


class SourceRow(TypedDict):
    provider: str
    outcome: str
    count: int
    newest: datetime


async def keep(session: Session, decoded: Sequence[tuple[Record, RefusedWebhooks]]) -> None:
    rows = [
        {
            "hour": to_datetime(event.hour),
            "provider": event.provider,
            "outcome": event.outcome,
            "process": event.process,
            "count": event.count,
            "last_at": to_datetime(event.last_at),
        }
        for _, event in decoded
    ]
    await session.write(_KEEP, rows=as_json(rows))


async def webhooks_not_taken(session: Session) -> list[SourceRow]:
    """In the last day."""
    return await session.structs(SourceRow, _OF_THE_LAST_DAY)
