"""Between the events' microseconds and the calendar."""

from datetime import UTC, datetime, timedelta

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)
_UNITS = (("d", 86_400), ("h", 3600), ("min", 60))


def to_datetime(micros: int) -> datetime:
    return _EPOCH + micros * _MICROSECOND


def to_iso_seconds(micros: int) -> str:
    return to_datetime(micros).isoformat()[:19] + "Z"


def to_micros(moment: datetime) -> int:
    return (moment - _EPOCH) // _MICROSECOND


def age_of(moment: datetime) -> str:
    """As `3 h`, in the largest unit of which there are two."""
    seconds = max((datetime.now(UTC) - moment).total_seconds(), 0)
    unit, size = next((pair for pair in _UNITS if seconds >= 2 * pair[1]), ("s", 1))
    return f"{seconds // size:.0f} {unit}"
