"""Between the events' microseconds and the calendar."""

from datetime import UTC, datetime, timedelta

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)


def to_datetime(micros: int) -> datetime:
    return _EPOCH + micros * _MICROSECOND


def to_iso_seconds(micros: int) -> str:
    return to_datetime(micros).isoformat()[:19] + "Z"


def to_micros(moment: datetime) -> int:
    return (moment - _EPOCH) // _MICROSECOND
