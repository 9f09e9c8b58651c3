"""Tables as psql writes them or spreadsheets save them, read a row at a time; and safe cells."""

import codecs
import csv
import io
import json
import re
from collections.abc import Collection, Iterator, Mapping
from datetime import datetime
from itertools import chain, islice
from typing import BinaryIO, NamedTuple

from paystream.errors import UnusableError

MAX_LINE_LENGTH = 4 << 20

_DELIMITERS = ",;\t|"
_MAX_TITLE_LINES = 20
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_KEPT_AS_TEXT = re.compile(r'="([^"]*)"')
_ROUNDED = re.compile(r"[0-9](?:[.,][0-9]+)?E\+[0-9]+", re.IGNORECASE)
_WHOLE = re.compile(r"([0-9]+|[0-9]{1,3}(?:[,' \xa0\u202f][0-9]{3})+)(?:[.,]00?)?")
# Where a spreadsheet is set to split on semicolons or tabs, a cell can begin inside ours.
_BEFORE_FORMULA = re.compile(
    r"""(?: ^ | (?<=[;\t\r\n]) )
        (?= (?: [^\S\t\r\n] | ["\x00] )* [-=+@\uff0d\uff1d\uff0b\uff20] )""",
    re.VERBOSE,
)


class Row(NamedTuple):
    line: int
    """Where it begins."""
    cells: dict[str, str]
    """Of the wanted columns that the header has, without spaces around them."""
    is_short: bool
    """It ends before the last of them, which a file that was cut off does too."""


def read_rows(
    file: BinaryIO, columns: Mapping[str, str | None], required: Collection[str]
) -> Iterator[Row]:
    """`columns` gives each name a pattern for its title, in lower-case letters and digits alone.

    None stands for the name itself. Other columns, empty rows and a title above the header are
    passed over. The file is read twice, so it must be seekable.
    """
    csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE_LENGTH))
    patterns = {name: pattern or _bare(name) for name, pattern in columns.items()}
    text = io.TextIOWrapper(file, _encoding_of(file), newline="")
    lines, begins = _lines(text), 1
    try:
        first = list(islice(lines, _MAX_TITLE_LINES))
        skipped, delimiter, header, places = _find_header(first, patterns, required)
        reader = csv.reader(
            chain(first[skipped:], lines), delimiter=delimiter, skipinitialspace=True
        )
        begins = skipped + 1
        for row in reader:
            line, begins = begins, skipped + reader.line_num + 1
            cells = [cell.strip() for cell in row]
            if any(cells[len(header) :]):
                raise UnusableError(f"line {line}: it has more cells than the header")
            if any(cells) and cells != header:
                padded = cells + [""] * len(header)
                found = {name: _as_text(padded[at]) for name, at in places.items()}
                yield Row(line, found, len(cells) <= max(places.values()))
    except csv.Error as error:
        raise UnusableError(f"line {begins}: {error}") from None
    except UnicodeError:
        raise UnusableError(f"it is not valid {text.encoding}: save it as CSV UTF-8") from None
    finally:
        if not file.closed:
            text.detach()  # the file is the caller's to close


def unrounded(name: str, cell: str) -> str:
    """For an id. A spreadsheet takes a long one for a number, and keeps only its first digits."""
    if _ROUNDED.fullmatch(cell):
        raise UnusableError(
            f"{name}: a spreadsheet has rounded it to {cell}. Use the file as it was written, "
            "or open that column as text"
        )
    return cell


def whole_number(name: str, cell: str) -> int:
    """Also as `7.0` or `700,100`."""
    if not (found := _WHOLE.fullmatch(unrounded(name, cell))) or len(cell) > 30:
        raise UnusableError(f"{name}: it is not a whole number")
    return int(re.sub("[^0-9]", "", found[1]))


def spreadsheet_cell(value: object) -> object:
    """For writing: text that a spreadsheet will not run."""
    if isinstance(value, datetime):
        return value.isoformat(timespec="microseconds").replace("+00:00", "Z")
    return _BEFORE_FORMULA.sub("'", value) if isinstance(value, str) else value


def _bare(title: str) -> str:
    return re.sub("[^a-z0-9]", "", title.lower())


def _as_text(cell: str) -> str:
    found = _KEPT_AS_TEXT.fullmatch(cell) if cell.startswith("=") else None
    return found[1] if found else cell


def _lines(text: io.TextIOWrapper) -> Iterator[str]:
    while line := text.readline(MAX_LINE_LENGTH + 1):
        if len(line) > MAX_LINE_LENGTH:
            raise UnusableError(f"it has a line of over {MAX_LINE_LENGTH >> 20} MiB")
        yield line.removeprefix("\ufeff").removesuffix("\x1a")


def _encoding_of(file: BinaryIO) -> str:
    file.seek(0)
    start = file.read(4)
    if start in _WORKBOOKS:
        raise UnusableError("it is a workbook or an archive: save it as CSV UTF-8")
    encoding: str = json.detect_encoding(start)
    if encoding.startswith("utf-8"):
        file.seek(0)
        encoding = _utf8_or_windows(file)
    file.seek(0)
    return encoding


def _utf8_or_windows(file: BinaryIO) -> str:
    decoder = codecs.getincrementaldecoder("utf-8")("surrogateescape")
    line, first_stray, has_utf8 = 1, None, False
    for chunk in chain(iter(lambda: file.read(1 << 20), b""), [b""]):
        text = decoder.decode(chunk, final=not chunk)
        if not text.isascii():
            has_utf8 = has_utf8 or bool(re.search("[^\0-\x7f\udc80-\udcff]", text))
            if first_stray is None and (stray := re.search("[\udc80-\udcff]", text)):
                first_stray = line + text.count("\n", 0, stray.start())
        line += text.count("\n")
    if first_stray and has_utf8:
        raise UnusableError(
            f"line {first_stray}: it is not UTF-8, though other text in the file is"
        )
    return "cp1252" if first_stray else "utf-8"


def _find_header(
    lines: list[str], patterns: Mapping[str, str], required: Collection[str]
) -> tuple[int, str, list[str], dict[str, int]]:
    """How many lines it takes up with those above it, the delimiter, its titles, and the places."""
    best: tuple[int, str, list[str], dict[str, list[int]]] = (0, ",", [], {})
    for number, line in enumerate(lines, 1):
        for delimiter in _DELIMITERS:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
            titles = [_bare(cell[:100]) for cell in cells]
            places = {
                name: found
                for name, pattern in patterns.items()
                if (found := [at for at, it in enumerate(titles) if re.fullmatch(pattern, it)])
            }
            if len(places) > len(best[3]):
                best = (number, delimiter, [cell.strip() for cell in cells], places)
        if best[3] and best[3].keys() >= set(required):
            break
    number, delimiter, header, places = best
    if not any(line.strip() for line in lines):
        raise UnusableError("it is empty")
    if missing := [name for name in required if name not in places]:
        raise UnusableError(f"the header needs a column named {', and one named '.join(missing)}")
    if twice := [name for name, found in places.items() if len(found) > 1]:
        raise UnusableError(f"the header has more than one column named {twice[0]}")
    return number, delimiter, header, {name: found[0] for name, found in places.items()}
