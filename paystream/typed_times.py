"""Times as people type them. Every command, route and form reads them here."""

import re
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta, timezone, tzinfo
from functools import cache
from zoneinfo import ZoneInfo, available_timezones

from paystream.errors import BadTimeError

FORMS = "2026-03-02T12:00:00Z, '2026-03-02 12:00 Europe/Berlin', 10:05, yesterday or 1h"

_MAX_LENGTH = 100
_SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86_400, "w": 604_800}
_STEP = r"(\d{1,9}) ?(s|secs?|seconds?|m|mins?|minutes?|h|hrs?|hours?|d|days?|w|weeks?)"
_AGO = re.compile(rf"-?(?:{_STEP} ?)+(?:ago)?", re.ASCII)
_DAYS_FROM_TODAY = {"yesterday": -1, "today": 0, "tomorrow": 1}
_DAY_AND_CLOCK = re.compile(
    r"""(?:(?P<word>yesterday|today|tomorrow)
          |(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?))?
        (?:(?:^|[ t])(?P<clock>\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?)(?P<offset>z|[+-][\d:]+)?)?""",
    re.ASCII | re.VERBOSE,
)
_OFFSET = re.compile(r"(?:utc|gmt)?([+-])(\d\d?)(?::?([0-5]\d))?", re.ASCII)
_PLUS_AS_A_SPACE = re.compile(r"(t\d\d:\d\d[\d:.]*) (?=\d\d:\d\d$)")
_DAY_OR_MONTH_FIRST = re.compile(r"\d\d?[-/.]\d\d?[-/.]\d{2,4}\b")


@dataclass(frozen=True)
class Span:
    """From `start`, up to but not including `until`. None leaves that end open."""

    start: datetime | None = None
    until: datetime | None = None


def parse_span(start: str | None, until: str | None, zone: tzinfo = UTC) -> Span:
    """A blank is an open end, as a form sends it."""
    now = datetime.now(UTC)
    first, last = (
        parse_time(it, zone, now) if it and it.strip() else None for it in (start, until)
    )
    if first and last and last <= first:
        raise BadTimeError(
            f"nothing lies from {start!r} until {until!r}. A day means its start, "
            "so for one whole day give the next day as the end"
        )
    return Span(first, last)


def parse_time(text: str, zone: tzinfo = UTC, now: datetime | None = None) -> datetime:
    """`zone` is for a time that names none. A day means its start."""
    now = now or datetime.now(UTC)
    try:
        moment = _read(" ".join(text[: _MAX_LENGTH + 1].lower().split()), zone, now)
        if len(text) > _MAX_LENGTH:
            raise ValueError
    except (ValueError, OverflowError):
        if _DAY_OR_MONTH_FIRST.match(text.strip()):
            raise BadTimeError(
                f"{text[:_MAX_LENGTH]!r}: give the year first, as in 2026-03-02"
            ) from None
        raise BadTimeError(f"{text[:_MAX_LENGTH]!r} is not a time such as {FORMS}") from None
    if not 1970 <= moment.year < 9999:
        raise BadTimeError(f"{text!r} is not between the years 1970 and 9998")
    return moment.astimezone(UTC)


def parse_zone(text: str | None) -> tzinfo:
    """A name such as Africa/Nairobi, in any letter case, or an offset. A blank is UTC."""
    name = (text or "").strip().lower() or "utc"
    # In an address, a + that nobody escaped arrives as a space.
    if (zone := _zone_named("+" * name[0].isdigit() + name)) is None:
        raise BadTimeError(
            f"{(text or '')[:_MAX_LENGTH]!r} is not a time zone such as Europe/Berlin or +03:00"
        )
    return zone


def start_of(day: date, zone: tzinfo) -> datetime:
    """Where the clocks skip midnight, it is the moment at which they do."""
    return datetime.combine(day, time(), zone).astimezone(UTC)


def _read(text: str, zone: tzinfo, now: datetime) -> datetime:
    if text == "now":
        return now
    if _AGO.fullmatch(text):
        steps = re.findall(rf"{_STEP}(?![a-z])", text.removesuffix("ago"))
        return now - timedelta(seconds=sum(int(n) * _SECONDS[unit[0]] for n, unit in steps))
    text = _PLUS_AS_A_SPACE.sub(r"\1+", text)
    rest, _, last = text.rpartition(" ")
    if rest and (named := _zone_named(last)):
        text, zone = rest, named
    found = _DAY_AND_CLOCK.fullmatch(text)
    if not (text and found):
        moment = datetime.fromisoformat(text.upper())  # its compact forms, such as 20260302
        return moment if moment.tzinfo else _on_the_clocks(moment, zone)
    if found["offset"]:
        zone = time.fromisoformat(f"00:00{found['offset'].upper()}").tzinfo or zone
    if found["year"]:
        day = date(int(found["year"]), int(found["month"]), int(found["day"]))
    else:
        day = now.astimezone(zone).date() + timedelta(_DAYS_FROM_TODAY[found["word"] or "today"])
    hour, _, minutes = (found["clock"] or "0:00").partition(":")
    return _on_the_clocks(datetime.combine(day, time.fromisoformat(f"{hour:0>2}:{minutes}")), zone)


def _on_the_clocks(shown: datetime, zone: tzinfo) -> datetime:
    first, second = (shown.replace(tzinfo=zone, fold=fold) for fold in (0, 1))
    if first.utcoffset() != second.utcoffset() and shown.time() != time():
        raise BadTimeError(
            f"the clocks in {zone} change at {shown:%Y-%m-%d %H:%M}: "
            f"give {first.isoformat()} or {second.isoformat()}"
        )
    return first


def _zone_named(name: str) -> tzinfo | None:
    if name in ("utc", "gmt", "z"):
        return UTC
    if (offset := _OFFSET.fullmatch(name)) and int(offset[2]) <= 14:
        size = timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0))
        return timezone(-size if offset[1] == "-" else size)
    # Not EST and the like: people say that in summer too, and it would be an hour out.
    known = _zone_names().get(name) if "/" in name else None
    return ZoneInfo(known) if known else None


@cache
def _zone_names() -> dict[str, str]:
    return {name.lower(): name for name in available_timezones()}
