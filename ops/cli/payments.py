"""`paystream payments`."""

import shutil
import sys
from collections.abc import Iterable, Mapping
from datetime import tzinfo
from tempfile import TemporaryFile
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ops.cli.shared import AsJson, DataDir, FromTime, UntilTime, Zone, with_services
from ops.terminal import cell, heading, notes, print_json, print_table
from paystream.typed_times import parse_span, parse_zone

if TYPE_CHECKING:
    from paystream.operating.payment_list import Filter, PaymentList
    from paystream.operating.payment_totals import PaymentTotals

app = typer.Typer(no_args_is_help=True, help="Lists and totals of payments, in every flow.")

AsCsv = Annotated[bool, typer.Option("--csv", help="Print CSV for a spreadsheet.")]

_PAGE = 100
_STATUSES = (
    "completed, failed, refunded, disputed, restored, paid-out, waiting, needs-person, by-hand, "
    "or unrecorded for what is paid and not yet recorded."
)


@app.command("list")
def list_(
    flow: Annotated[str | None, typer.Option(help="Such as carts or orders.")] = None,
    gateway: Annotated[str | None, typer.Option(help="Such as moola or paypal.")] = None,
    status: Annotated[str | None, typer.Option(help=_STATUSES)] = None,
    start: FromTime = None,
    until: UntilTime = None,
    timezone: Zone = "UTC",
    by: Annotated[
        str, typer.Option(help="came: by when we heard of it. paid: by its date in the totals.")
    ] = "came",
    limit: Annotated[
        int | None,
        typer.Option(min=1, max=10_000, help=f"Of a page. Default: {_PAGE}, or all with --csv."),
    ] = None,
    after: Annotated[str | None, typer.Option(help="Where the last page ended.")] = None,
    as_json: AsJson = False,
    as_csv: AsCsv = False,
    data_dir: DataDir = None,
) -> None:
    """List payments, newest first, with those that still wait or need a person."""
    from paystream.export.sheets import list_sheet
    from paystream.operating.payment_list import list_payments, read_filter

    _check_one_format(as_json, as_csv)
    wanted = read_filter(start, until, timezone, flow, gateway, status, by)
    zone = parse_zone(timezone)
    if as_csv and not (limit or after):
        _print_whole_list(data_dir, wanted, zone)
        return
    found = with_services(data_dir, lambda it: list_payments(it, wanted, after, limit or _PAGE))
    if as_json:
        print_json(found)
    elif as_csv:
        sys.stdout.buffer.write(list_sheet(found["rows"], zone))
    else:
        _print_list(found, wanted, zone)
    if found["next"]:
        notes.print(f"There are more: add --after {cell(found['next'])}", soft_wrap=True)
    _warn(found["warnings"])


@app.command()
def totals(
    start: FromTime = None,
    until: UntilTime = None,
    timezone: Zone = "UTC",
    as_json: AsJson = False,
    as_csv: AsCsv = False,
    data_dir: DataDir = None,
) -> None:
    """Count, gross, refunded and net by day, gateway and currency, and what is not yet recorded."""
    from paystream.export.sheets import totals_sheet
    from paystream.operating.payment_totals import payment_totals

    _check_one_format(as_json, as_csv)
    zone = parse_zone(timezone)
    span = parse_span(start, until, zone)
    found = with_services(data_dir, lambda services: payment_totals(services, span, zone))
    if as_json:
        print_json(found)
    elif as_csv:
        sys.stdout.buffer.write(totals_sheet(found))
    else:
        _print_totals(found)
    _warn(found["warnings"])


def _print_whole_list(data_dir: DataDir, wanted: "Filter", zone: tzinfo) -> None:
    from paystream.export.sheets import write_list

    # By way of a file, so that a slow reader holds no snapshot open, and a failure prints nothing.
    with TemporaryFile() as file:
        warnings = with_services(data_dir, lambda it: write_list(it, file, wanted, zone))
        file.seek(0)
        shutil.copyfileobj(file, sys.stdout.buffer)
    _warn(warnings)


def _print_list(found: "PaymentList", wanted: "Filter", zone: tzinfo) -> None:
    from paystream.export.sheets import amount_of

    def shown(row: Mapping[str, Any]) -> dict[str, object]:
        at = row[f"{wanted.clock}_at"].astimezone(zone)
        amount = amount_of(row["amount_minor"], row["currency"])
        money = "" if row["status"] not in ("waiting", "needs-person") else f" ({row['money']})"
        return {
            f"{wanted.clock} at ({zone})": f"{at:%Y-%m-%d %H:%M:%S}",
            "flow": row["flow"],
            "gateway": row["gateway"],
            "status": row["status"] + money,
            "amount": None if amount is None else f"{amount} {row['currency']}",
            "show": row["entity"],
            "waits for": row["waits_for"],
        }

    print_table(map(shown, found["rows"]), empty="No payments.")


def _print_totals(found: "PaymentTotals") -> None:
    from paystream.export.sheets import amount_of
    from paystream.operating.payment_totals import figures_to_show

    names = figures_to_show(found)

    def shown(row: Mapping[str, Any]) -> dict[str, object]:
        return {name: row[name] for name in ("day", "gateway", "currency") if name in row} | {
            name.removesuffix("_minor"): (
                amount_of(row[name], row["currency"]) if name.endswith("_minor") else row[name]
            )
            for name in names
        }

    print_table(map(shown, found["rows"]), empty="No payments.")
    if found["rows"]:
        heading(f"In all, with days in {found['timezone']}")
        print_table(map(shown, found["currencies"]))


def _check_one_format(as_json: bool, as_csv: bool) -> None:
    if as_json and as_csv:
        raise typer.BadParameter("give --json or --csv, not both")


def _warn(warnings: Iterable[str]) -> None:
    sys.stdout.flush()
    for warning in warnings:
        notes.print(cell(warning), style="yellow", soft_wrap=True)
