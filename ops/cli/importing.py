"""`paystream import`."""

import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from enum import StrEnum
from pathlib import Path
from tempfile import TemporaryFile
from typing import TYPE_CHECKING, Annotated, BinaryIO

import typer

from ops.cli.serve import interrupt_on_sigterm
from ops.cli.shared import Actor, AsJson, DataDir, decision, with_services
from ops.terminal import cell, notes, output, print_json, print_table, progress_bar
from paystream.errors import OperatorError, UnusableError

if TYPE_CHECKING:
    from paystream.operating.importing import Imported
    from paystream.services import Services

app = typer.Typer(no_args_is_help=True, help="Take over what another system has recorded.")

_NEXT = {
    "to_send": "To be saved in ByDesign: {}.",
    "waiting": "Waiting for Moola, Fluid or a promised payment: {}.",
    "unknown": "Perhaps saved in part: {}. What no lookup settles is in `paystream effects list`.",
    "for_a_person": "For a person to decide: {}. They are in `paystream reviews list`.",
}


class Unposted(StrEnum):
    ASK = "ask"
    LEAVE = "leave"


@app.command("moola-payments")
def moola_payments(
    file: Annotated[Path, typer.Argument(help="As psql's \\copy writes it, or - for stdin.")],
    reason: Annotated[
        str | None, typer.Option(help="Why. It is kept in the journal. A dry run needs none.")
    ] = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Report, and change nothing.")] = False,
    unposted: Annotated[
        Unposted,
        typer.Option(case_sensitive=False, help="For an order that is saved and not posted."),
    ] = Unposted.ASK,
    by: Actor = None,
    data_dir: DataDir = None,
    as_json: AsJson = False,
) -> None:
    """Import the Rails droplet's table, so that no cart of its is saved again. Safe to repeat."""
    from paystream.operating.importing import import_moola_payments

    if reason is None and not dry_run:
        raise typer.BadParameter("give one, or add --dry-run", param_hint="--reason")
    decided = None if dry_run else decision(by, reason or "")

    async def run(services: "Services") -> "Imported":
        with _opened(file) as opened, progress_bar() as show:
            return await import_moola_payments(
                services,
                opened,
                decided,
                leaves_unposted=unposted is Unposted.LEAVE,
                on_progress=show,
            )

    interrupt_on_sigterm()
    try:
        report = with_services(data_dir, run)
    except UnusableError as error:
        raise UnusableError(f"nothing was imported from {cell(file)}: {error}") from None
    except KeyboardInterrupt:
        raise OperatorError("interrupted: run it again before you resume ByDesign") from None
    _warn(report)
    _print_json(report, dry_run) if as_json else _print(report, dry_run)


@contextmanager
def _opened(file: Path) -> Iterator[BinaryIO]:
    """It is read more than once, so a pipe is copied first."""
    try:
        source = sys.stdin.buffer if str(file) == "-" else file.open("rb")
    except OSError as error:
        raise OperatorError(f"cannot read {cell(file)}: {error.strerror}") from None
    with source, TemporaryFile() as copy:
        if not source.seekable():
            shutil.copyfileobj(source, copy)
        yield source if source.seekable() else copy


def _warn(report: "Imported") -> None:
    if report.short_paid:
        notes.print(
            f"The droplet posted {report.short_paid} orders whose lines do not cover Fluid's "
            f"total, among them those of carts {cell(report.short_paid_examples)}.",
            style="yellow",
        )
    if not report.is_paused and report.count("already_imported") < report.rows:
        notes.print(
            "ByDesign is not paused. Until a cart is imported, a webhook for it is saved again: "
            "see docs/switching.md.",
            style="yellow",
        )


def _print_json(report: "Imported", dry_run: bool) -> None:
    print_json(
        {
            "dry_run": dry_run,
            "rows": report.rows,
            "new": report.rows - report.count("already_imported"),
            "by_status": {row["status"]: row["rows"] for row in report.table()},
            "statuses": report.table(),
            "short_paid": report.short_paid,
        }
    )


def _print(report: "Imported", dry_run: bool) -> None:
    print_table(report.table())
    known = report.count("already_imported")
    output.print(f"\nRows: {report.rows}. New: {report.rows - known}. Already imported: {known}.")
    for fate, advice in _NEXT.items():
        if count := report.count(fate):
            output.print(advice.format(count))
    if dry_run:
        output.print("This was a dry run: nothing was changed.")
