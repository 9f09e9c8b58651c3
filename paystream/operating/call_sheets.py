"""Calls as a CSV file for a spreadsheet, and the decisions that a person has written into it."""

import csv
import io
import re
from collections.abc import Iterable, Mapping

from paystream.effects.rulings import MAX_RULINGS, BadRowsError, Ruling
from paystream.errors import UnusableError
from paystream.money import is_currency, to_major
from paystream.operating.calls import ListedCall
from paystream.sheets import read_rows, spreadsheet_cell, unrounded, whole_number

MAX_BYTES = 32 << 20

_WRITTEN = "order line amount currency key sends decision result state about since reason"
_READ = dict.fromkeys(("key", "sends", "decision", "result", "restore"))
_HAPPENED = {"done": True, "notdone": False}
_WITH_POINTS = re.compile(r"[0-9]{1,3}(?:\.[0-9]{3})+(?:,00?)?")
_FORMATTED_NUMBER = re.compile(r"[0-9]+[.,]00?|[0-9]{1,3}(?:[,' \xa0\u202f][0-9]{3})+(?:[.,]00?)?")


def write_sheet(rows: Iterable[ListedCall], restore: str | None) -> bytes:
    """`decision` and `result` are left for the person to fill in."""
    text = io.StringIO()
    columns = _WRITTEN.split() + ["restore"] * bool(restore)
    writer = csv.DictWriter(text, columns, extrasaction="ignore")
    writer.writeheader()
    for row in rows:
        minor, currency = row["amount_minor"], row["currency"] or ""
        cells = {
            **row,
            "amount": to_major(minor, currency)
            if minor is not None and is_currency(currency)
            else None,
            "result": None,
            "about": row["entity"],
            "since": row["updated_at"],
            "restore": restore,
        }
        writer.writerow({name: spreadsheet_cell(cells.get(name)) for name in columns})
    # Without the byte-order mark, a spreadsheet may guess another encoding.
    return text.getvalue().encode("utf-8-sig")


def read_sheet(data: bytes) -> list[Ruling]:
    """The rows that have a decision. The others stay as they are."""
    if len(data) > MAX_BYTES:
        raise UnusableError(f"the file is over {MAX_BYTES >> 20} MiB")
    rulings, problems = [], []
    for row in read_rows(io.BytesIO(data), _READ, ("key", "sends", "decision")):
        try:
            if row.cells["decision"] or row.cells.get("result"):
                rulings.append(_ruling(row.cells, row.line))
        except UnusableError as error:
            problems.append(f"line {row.line}: {error}")
        if len(rulings) + len(problems) > MAX_RULINGS:
            raise UnusableError(f"the file has over {MAX_RULINGS} decisions: split it")
    if problems:
        raise BadRowsError(problems)
    if not rulings:
        raise UnusableError("no row has a decision: write done or not done in that column")
    return rulings


def _ruling(cells: Mapping[str, str], line: int) -> Ruling:
    happened = _HAPPENED.get(re.sub(r"[\s_-]", "", cells["decision"].lower()))
    if happened is None:
        raise UnusableError(f"decision: write done or not done, and not {cells['decision'][:40]!r}")
    if not cells["key"]:
        raise UnusableError("key: it is empty")
    sends, result = whole_number("sends", cells["sends"]), cells.get("result", "")
    if _WITH_POINTS.fullmatch(result):
        raise UnusableError(f"result: {result} is ambiguous: format that column as text")
    if _FORMATTED_NUMBER.fullmatch(unrounded("result", result)):
        result = str(whole_number("result", result))
    restore = cells.get("restore", "").lower()
    return Ruling(_as_it_was(cells["key"]), sends, happened, result or None, restore or None, line)


def _as_it_was(cell: str) -> str:
    """Without the quote that kept a part of it from being run as a formula."""
    bare = cell.replace(";'", ";")
    return bare if spreadsheet_cell(bare) == cell else cell
