"""Printing for people and for scripts. Outside text is never read as markup or escape codes."""

import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import datetime
from typing import Any

import msgspec
from rich import box
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress
from rich.table import Table


def _console(*, stderr: bool) -> Console:
    stream = sys.stderr if stderr else sys.stdout
    # In a pipe, a line stays one line, so that grep finds a whole key.
    width = None if stream.isatty() else 1000
    return Console(stderr=stderr, markup=False, emoji=False, highlight=False, width=width)


output = _console(stderr=False)
notes = _console(stderr=True)


def print_json(value: object, *, indent: int = 2) -> None:
    data = msgspec.json.format(msgspec.json.encode(value), indent=indent)
    sys.stdout.write(data.decode() + "\n")
    sys.stdout.flush()


def print_table(
    rows: Iterable[Mapping[str, Any]], columns: Sequence[str] = (), empty: str = "None."
) -> None:
    rows = list(rows)
    if not rows:
        output.print(empty)
        return
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    columns = columns or list(rows[0])
    for column in columns:
        table.add_column(column.replace("_", " "), overflow="fold")
    for row in rows:
        table.add_row(*(cell(row.get(column)) for column in columns))
    output.print(table)


def print_fields(fields: Mapping[str, Any]) -> None:
    for name, value in fields.items():
        if value not in (None, "", []):
            output.print(f"{name.replace('_', ' ')}: {cell(value)}", soft_wrap=True)


@contextmanager
def progress_bar() -> Iterator[Callable[[str, int, int | None], None]]:
    """It takes a stage, a count and the total if that is known. A pipe gets no bar."""
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    with Progress(*columns, console=notes, transient=True, disable=not notes.is_terminal) as bar:
        task = bar.add_task("Starting", total=None)
        yield lambda stage, done, total: bar.update(
            task, description=stage, completed=done, total=total
        )


def heading(text: str) -> None:
    output.print(f"\n{text}", style="bold")


def cell(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, datetime):
        return f"{value:%Y-%m-%d %H:%M:%S}Z"
    if isinstance(value, list | tuple):
        return ", ".join(map(cell, value))
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(value))
