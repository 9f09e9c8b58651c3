"""Lists and totals of payments as CSV that a spreadsheet opens, and will not run."""

import codecs
import csv
import io
from collections.abc import Iterable, Mapping
from datetime import datetime, tzinfo
from decimal import Decimal
from typing import IO, Any

from paystream.errors import RefusedError
from paystream.money import is_currency, to_major
from paystream.operating.books import lag_warnings, open_books
from paystream.operating.payment_list import Filter, batches_in, gaps
from paystream.operating.payment_totals import FIGURES, PaymentTotals
from paystream.services import Services
from paystream.sheets import spreadsheet_cell

MOST_DOWNLOADED = 100_000
"""A download holds one of the API's four database connections while it is made."""

_LIST = (
    *("came_at", "paid_at", "flow", "gateway", "status", "money", "amount_minor", "currency"),
    *("reference", "payment_id", "entity", "waits_for", "id"),
)
_TOTALS = ("day", "timezone", "gateway", "currency", *FIGURES)


async def write_list(
    services: Services,
    file: IO[bytes],
    wanted: Filter,
    zone: tzinfo,
    most: int | None = None,
) -> list[str]:
    """All of it from one snapshot, unless that is more than `most`. Returns the warnings."""
    lag, count = await lag_warnings(services), 0
    file.write(_heading(_LIST))
    async with open_books(services) as books:
        async for rows in batches_in(books, wanted):
            if most and (count := count + len(rows)) > most:
                raise RefusedError(
                    f"that is over {most:,} payments: ask for a shorter time, "
                    "or use `paystream payments list --csv`"
                )
            file.write(_lines(rows, _LIST, zone))
        return await gaps(books, wanted) + lag


def list_sheet(rows: Iterable[Mapping[str, Any]], zone: tzinfo) -> bytes:
    return _heading(_LIST) + _lines(rows, _LIST, zone)


def totals_sheet(totals: PaymentTotals) -> bytes:
    rows = ({**row, "timezone": totals["timezone"]} for row in totals["rows"])
    return _heading(_TOTALS) + _lines(rows, _TOTALS)


def amount_of(minor: int | None, currency: str | None) -> Decimal | str | None:
    """In major units. Where we do not know the currency, we do not know its decimals."""
    if minor is None:
        return None
    return to_major(minor, currency) if currency and is_currency(currency) else f"{minor} minor"


def _heading(columns: Iterable[str]) -> bytes:
    # Without the byte-order mark, a spreadsheet may guess another encoding.
    return (
        codecs.BOM_UTF8 + ",".join(it.removesuffix("_minor") for it in columns).encode() + b"\r\n"
    )


def _lines(
    rows: Iterable[Mapping[str, Any]], columns: tuple[str, ...], zone: tzinfo | None = None
) -> bytes:
    def cell(row: Mapping[str, Any], column: str) -> object:
        value = row[column]
        if column.endswith("_minor"):
            value = amount_of(value, row["currency"])
        return spreadsheet_cell(value.astimezone(zone) if isinstance(value, datetime) else value)

    text = io.StringIO()
    csv.writer(text).writerows([cell(row, column) for column in columns] for row in rows)
    return text.getvalue().encode()
