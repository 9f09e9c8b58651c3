"""Writing rows to a file as they come."""

import csv
from collections.abc import Callable, Iterator
from enum import StrEnum
from importlib.util import find_spec
from itertools import islice
from pathlib import Path

import msgspec

from paystream.errors import OperatorError, SetupError
from paystream.export.rows import Row
from paystream.sheets import spreadsheet_cell

_ROW_GROUP = 10_000  # held in memory at once


class Format(StrEnum):
    """The kinds of file that can be written."""

    PARQUET = "parquet"
    JSONL = "jsonl"
    CSV = "csv"


_BY_SUFFIX = {f".{kind}": kind for kind in Format} | {".ndjson": Format.JSONL}


def format_of(path: Path, asked: Format | None) -> Format:
    named = _BY_SUFFIX.get(path.suffix.lower())
    if asked and named and asked is not named:
        raise OperatorError(f"--format {asked} contradicts the suffix of {path}")
    if (asked or named) is Format.PARQUET and find_spec("pyarrow") is None:
        raise SetupError("Parquet needs `pip install pyarrow`; or export to .csv or .jsonl")
    if found := asked or named:
        return found
    raise OperatorError(f"{path}: end the name in {', '.join(_BY_SUFFIX)}, or give --format")


def _write_parquet(path: Path, rows: Iterator[Row]) -> None:
    import pyarrow as pa
    from pyarrow.parquet import ParquetWriter

    not_text = {
        "amount_minor": pa.int64(),
        "amount": pa.decimal128(20, 4),  # the largest amount, and the most decimals in ISO 4217
        "occurred_at": pa.timestamp("us", "UTC"),
        "published_at": pa.timestamp("us", "UTC"),
        "kafka_partition": pa.int32(),
        "kafka_offset": pa.int64(),
    }
    schema = pa.schema([(name, not_text.get(name, pa.string())) for name in Row._fields])
    with path.open("wb") as file, ParquetWriter(file, schema, compression="zstd") as writer:
        while columns := list(zip(*islice(rows, _ROW_GROUP), strict=True)):
            writer.write_batch(pa.record_batch(columns, schema=schema))


def _write_json_lines(path: Path, rows: Iterator[Row]) -> None:
    # A string, because most readers would turn a number into a float.
    encode = msgspec.json.Encoder(decimal_format="string").encode
    with path.open("wb") as file:
        file.writelines(encode(row._asdict()) + b"\n" for row in rows)


def _write_csv(path: Path, rows: Iterator[Row]) -> None:
    # Without the byte-order mark, a spreadsheet may guess another encoding.
    with path.open("w", encoding="utf-8-sig", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(Row._fields)
        writer.writerows(map(spreadsheet_cell, row) for row in rows)


WRITERS: dict[Format, Callable[[Path, Iterator[Row]], None]] = {
    Format.PARQUET: _write_parquet,
    Format.JSONL: _write_json_lines,
    Format.CSV: _write_csv,
}
