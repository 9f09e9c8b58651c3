"""Whom another billing app has charged, read from its history or from a plain list of users."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from datetime import datetime, tzinfo
from typing import BinaryIO, Literal, NamedTuple

from paystream.billing.rules import checked_period, period_at
from paystream.errors import BadTimeError, OperatorError, UnusableError
from paystream.sheets import read_rows, unrounded
from paystream.typed_times import parse_time
from paystream.webhooks.body import MAX_BODY_BYTES, read_json
from paystream.webhooks.fields import Fields, checked_id

Finding = Literal["charged", "unknown", "not charged"]

_COLUMNS = {
    "user_id": "user(id)?",
    "order_id": None,
    "succeeded": "succeeded|(is)?success(ful)?",
    "response_code": None,
    "attempted_at": "(attempted|charged)at(utc)?",
    "period": "period|month",
    "status": "status|outcome",
    "date": "date|createdat",
}
# These are not read, but a file that has one is no plain list of users who have paid.
_INSTEAD = {
    "status": ("succeeded", "response_code"),
    "date": ("attempted_at", "order_id", "period"),
}
_ORDER_ID = re.compile(r"ORDER-(.+)-(2[0-9]{7})([0-9]{6})")
_FLAGS = dict.fromkeys(("true", "t", "1", "yes"), True)
_FLAGS |= dict.fromkeys(("false", "f", "0", "no"), False)
# FunderPayments books a timeout as a failure with -1. Cardcom says 608 of an id that has charged.
_IN_DOUBT = (None, -1, 608)
_ROWS_OF_THE_ROUTE = 200


class UserMonth(NamedTuple):
    user_id: str
    period: str


class Calendar(NamedTuple):
    period: str
    """Of a row that has no time. Rows from before it are passed over."""
    billing_zone: str
    written_in: tzinfo


@dataclass
class History:
    findings: dict[UserMonth, Finding] = field(default_factory=dict)
    earlier_rows: int = 0

    def add(self, whose: UserMonth, finding: Finding) -> None:
        """Of several attempts, a success outweighs a timeout, and that a decline."""
        both = finding, self.findings.get(whose, finding)
        self.findings[whose] = min(both, key=("charged", "unknown", "not charged").index)


def read_history(file: BinaryIO, calendar: Calendar) -> History:
    """A table, or the JSON that FunderPayments' `billing-history` route answers with."""
    is_json = file.read(64).lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n").startswith((b"[", b"{"))
    file.seek(0)
    history, rows = History(), 0
    for place, cells in _json_rows(file) if is_json else _table_rows(file):
        rows += 1
        try:
            if (period := _period(cells, calendar)) < calendar.period:
                history.earlier_rows += 1
            else:
                history.add(UserMonth(_user(cells), period), _finding(cells))
        except (UnusableError, OperatorError) as error:
            raise UnusableError(f"{place}: {error}") from None
    if is_json and rows == _ROWS_OF_THE_ROUTE and not history.earlier_rows:
        raise UnusableError(
            f"the route gives only the latest {rows} attempts, and these do not reach back to the "
            f"start of {calendar.period}. Export the app's table instead"
        )
    if all(whose.period != calendar.period for whose in history.findings):
        raise UnusableError(
            f"it has no attempt in {calendar.period}. If the other app made none, close the last "
            "month that it did charge, with --everybody"
        )
    return history


def _table_rows(file: BinaryIO) -> Iterator[tuple[str, Mapping[str, str]]]:
    for row in read_rows(file, _COLUMNS, ["user_id"]):
        # In a history of which the end is missing, so are users who have paid.
        if row.is_short:
            raise UnusableError(f"line {row.line}: it ends early. Was the file cut off?")
        for name, known in _INSTEAD.items():
            if name in row.cells and row.cells.keys().isdisjoint(known):
                raise UnusableError(
                    f"its {name} column is not read. Name it {known[0]}, or remove it if every "
                    "row is a charge that succeeded in that month"
                )
        yield f"line {row.line}", row.cells


def _json_rows(file: BinaryIO) -> Iterator[tuple[str, Mapping[str, str]]]:
    data = file.read(16 * MAX_BODY_BYTES + 1)
    if len(data) > 16 * MAX_BODY_BYTES:
        raise UnusableError("it is JSON of over 16 MiB: give a CSV file")
    if not isinstance(attempts := read_json(data), list):
        raise UnusableError("its JSON is not a list of attempts")
    for number, attempt in enumerate(attempts, 1):
        fields = Fields(attempt, f"attempt {number}.")
        values = {name: fields.value(name) for name in _COLUMNS}
        cells = {name: str(value) for name, value in values.items() if value is not None}
        yield f"attempt {number}", {"succeeded": ""} | cells


def _user(cells: Mapping[str, str]) -> str:
    user = unrounded("userId", cells.get("user_id", ""))
    order = _ORDER_ID.fullmatch(cells.get("order_id", ""))
    if order and user not in ("", order[1]):
        # Most likely a spreadsheet has dropped leading zeros, and the mark would miss its user.
        raise UnusableError("userId is not the user in orderId. Use the file as it was written")
    return checked_id(order[1] if order else user, "userId")


def _period(cells: Mapping[str, str], calendar: Calendar) -> str:
    if named := cells.get("period"):
        return checked_period(named)
    moment = _moment(cells, calendar.written_in)
    return period_at(moment, calendar.billing_zone) if moment else calendar.period


def _moment(cells: Mapping[str, str], zone: tzinfo) -> datetime | None:
    """The order id has the time too, where no spreadsheet reformats it."""
    order, written = _ORDER_ID.fullmatch(cells.get("order_id", "")), cells.get("attempted_at")
    try:
        if written and not re.match("[0-9]{4}", written):
            raise BadTimeError("attemptedAt: give the year first, as in 2027-02-01 04:15")
        if written:
            return parse_time(written, zone)
    except BadTimeError:
        if not order:
            raise
    return parse_time(f"{order[2]}T{order[3]}", zone) if order else None


def _finding(cells: Mapping[str, str]) -> Finding:
    if not cells.keys() & {"succeeded", "response_code"}:
        return "charged"
    flag, code = (cells.get(name, "").lower() for name in ("succeeded", "response_code"))
    if flag not in (*_FLAGS, "", "null"):
        raise UnusableError("succeeded is neither true nor false")
    digits = re.fullmatch(r"'?(-?[0-9]{1,18})(?:[.,]0+)?", code)
    if not digits and code not in ("", "null"):
        raise UnusableError("responseCode is not a whole number")
    number = int(digits[1]) if digits else None
    if _FLAGS.get(flag, number == 0):
        return "charged"
    return "unknown" if number in (*_IN_DOUBT, 0) else "not charged"
