"""Reading the sums: by the minute for charts, and by the day in any time zone."""

from datetime import date, datetime, timedelta, tzinfo
from decimal import Decimal
from typing import TypedDict

from paystream.db.database import Session, as_json
from paystream.totals.buckets import DAY, MINUTE, bounds_of, cover, days_over, part_of
from paystream.totals.entries import Status
from paystream.typed_times import Span

SERIES = """
    series AS (
        (SELECT flow, gateway, status FROM payment_events ORDER BY 1, 2, 3 LIMIT 1)
        UNION ALL
        SELECT next.* FROM series s, LATERAL (
            SELECT flow, gateway, status FROM payment_events
            WHERE (flow, gateway, status) > (s.flow, s.gateway, s.status)
            ORDER BY 1, 2, 3 LIMIT 1) next)
"""
"""For `WITH RECURSIVE`: each flow, gateway and status that has an event, by one probe each."""

_UTC_DAYS = f"""
    SELECT DISTINCT start FROM payment_sums
    WHERE clock = 'paid' AND seconds = {DAY}
      AND start > %(start)s - interval '24 hours' AND start < %(until)s
"""
# OFFSET 0 keeps each run a scan of its own stretch of the index, whatever the statistics say.
_BY_DAY = f"""
    WITH RECURSIVE {SERIES},
    runs AS (
        SELECT (r->>0)::date AS day, (r->>1)::int AS seconds,
               (r->>2)::timestamptz AS start, (r->>3)::timestamptz AS until
        FROM jsonb_array_elements(%(runs)s) AS r)
    SELECT day, gateway, currency, status,
           sum(count)::bigint AS count, sum(amount_minor) AS amount_minor
    FROM (
        SELECT day, b.* FROM runs r, LATERAL (
            SELECT gateway, currency, status, count, amount_minor FROM payment_sums
            WHERE clock = 'paid' AND seconds = r.seconds AND start >= r.start AND start < r.until
            OFFSET 0) b
        UNION ALL
        SELECT day, e.* FROM runs r, series s, LATERAL (
            SELECT gateway, currency, status, 1, amount_minor FROM payment_events
            WHERE (flow, gateway, status) = (s.flow, s.gateway, s.status)
              AND paid_at >= r.start AND paid_at < r.until OFFSET 0) e
        WHERE r.seconds = 0 AND s.status <> 'failed') parts
    GROUP BY 1, 2, 3, 4 HAVING sum(count) > 0
"""
_BY_TIME = f"""
    WITH present AS (SELECT date_bin(%(step)s, now(), 'epoch') AS began)
    SELECT (extract(epoch FROM began - date_bin(%(step)s, start, 'epoch'))
            / extract(epoch FROM %(step)s))::int AS ago,
           date_bin(%(step)s, start, 'epoch') AS start, flow, status AS kind, currency,
           sum(count)::bigint AS count, sum(amount_minor) AS amount_minor
    FROM payment_sums, present
    WHERE clock = 'came' AND seconds = {MINUTE}
      AND start >= date_bin(%(step)s, now(), 'epoch') - %(step)s * (%(steps)s - 1)
      AND start < date_bin(%(step)s, now(), 'epoch') + %(step)s
    GROUP BY 1, 2, 3, 4, 5 HAVING sum(count) > 0 ORDER BY 1, 2, 3, 4, 5
"""


class Total(TypedDict):
    ago: int
    start: datetime
    flow: str
    kind: str
    currency: str
    count: int
    amount_minor: Decimal


class DaySum(TypedDict):
    day: date
    gateway: str
    currency: str
    status: Status
    count: int
    amount_minor: Decimal


async def totals_by_time(session: Session, step: timedelta, steps: int) -> list[Total]:
    """By when they came in. `ago` counts whole steps back from the present one."""
    return await session.structs(Total, _BY_TIME, step=step, steps=steps)


async def sums_by_day(session: Session, span: Span, zone: tzinfo) -> list[DaySum]:
    """Of the money that moved, by the provider's time."""
    start, until = bounds_of(span)
    busy = await session.rows(_UTC_DAYS, start=start, until=until)
    days = days_over((row["start"] for row in busy), zone)
    runs = [(day, *run) for day in days for run in cover(*part_of(day, zone, span))]
    return await session.structs(DaySum, _BY_DAY, runs=as_json(runs))
