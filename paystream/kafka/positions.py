"""Places in the log, as an operator writes them."""

import re
from contextlib import suppress
from datetime import UTC, datetime, tzinfo
from typing import Literal, NamedTuple

from paystream.errors import BadTimeError, OperatorError
from paystream.times import to_datetime
from paystream.typed_times import parse_time

__all__ = ["OffsetOrTime", "parse_start", "parse_time"]

_MICROS_BY_DIGITS = {10: 10**6, 13: 10**3}


class OffsetOrTime(NamedTuple):
    """Digits that are also a day, such as 20260302, or Unix time. The log's length tells which."""

    offset: int
    moment: datetime

    def __str__(self) -> str:
        return str(self.offset)

    def in_a_log_of(self, longest: int) -> datetime:
        if self.offset <= longest:
            raise OperatorError(
                f"{self.offset} is an offset in this log, and also a time: "
                f"give offset:{self.offset} or {self.moment:%Y-%m-%dT%H:%M:%SZ}"
            )
        return self.moment


def parse_start(
    text: str, zone: tzinfo = UTC
) -> Literal["earliest", "latest"] | int | datetime | OffsetOrTime:
    word = text.strip().lower()
    if word == "earliest":
        return "earliest"
    if word == "latest":
        return "latest"
    number = re.fullmatch("(offset: ?)?([0-9]{1,18})", word)
    if number is None:
        return parse_time(text, zone)
    moment = None if number[1] else _time_in(number[2], zone)
    return OffsetOrTime(int(number[2]), moment) if moment else int(number[2])


def _time_in(digits: str, zone: tzinfo) -> datetime | None:
    moment = None
    if len(digits) in _MICROS_BY_DIGITS:
        moment = to_datetime(int(digits) * _MICROS_BY_DIGITS[len(digits)])
    elif len(digits) in (8, 12, 14):
        with suppress(BadTimeError):
            moment = parse_time(f"{digits[:8]}T{digits[8:] or '00'}", zone)
    return moment if moment and 2010 <= moment.year < 2100 else None
