"""Any stretch of time as a few buckets, so that its sum costs the same however much it holds."""

from collections.abc import Iterable, Iterator, Sequence
from datetime import date, datetime, timedelta, tzinfo
from typing import NamedTuple

from paystream.times import to_datetime, to_micros
from paystream.typed_times import Span, start_of

DAY, MINUTE = 86_400, 60
LENGTHS = (DAY, 4 * 3600, 3600, 15 * 60, MINUTE)
"""In seconds. Each divides the one before it, and buckets are counted from 1970 in UTC."""


class Run(NamedTuple):
    """Buckets of one length, side by side. A length of 0 stands for the events themselves."""

    seconds: int
    start: datetime
    until: datetime


def cover(start: datetime, until: datetime, lengths: Sequence[int] = LENGTHS) -> Iterator[Run]:
    if start >= until:
        return
    if not lengths:
        yield Run(0, start, until)
        return
    step, shorter = lengths[0] * 10**6, lengths[1:]
    first = to_datetime(-(-to_micros(start) // step) * step)
    last = to_datetime(to_micros(until) // step * step)
    if first < last:
        yield from cover(start, first, shorter)
        yield Run(lengths[0], first, last)
        yield from cover(last, until, shorter)
    else:
        yield from cover(start, until, shorter)


def days_over(utc_days: Iterable[datetime], zone: tzinfo) -> list[date]:
    """The days in that zone which overlap any of these."""
    days: set[date] = set()
    for start in utc_days:
        first = start.astimezone(zone).date()
        last = (start + timedelta(days=1, microseconds=-1)).astimezone(zone).date()
        days.update(first + timedelta(n) for n in range((last - first).days + 1))
    return sorted(days)


def part_of(day: date, zone: tzinfo, span: Span) -> tuple[datetime, datetime]:
    """The day lasts as long as the clocks there say."""
    start, until = start_of(day, zone), start_of(day + timedelta(1), zone)
    return max(start, span.start or start), min(until, span.until or until)


def bounds_of(span: Span) -> tuple[datetime, datetime]:
    """An open end lies beyond the time of any event."""
    return span.start or to_datetime(0), span.until or to_datetime(10**17)
