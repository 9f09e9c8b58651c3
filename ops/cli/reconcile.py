"""`paystream reconcile`."""

from datetime import UTC, datetime, timedelta, tzinfo
from typing import TYPE_CHECKING, Annotated, Any

import typer
import uvloop

from ops.cli.shared import AsJson, DataDir, FromTime, UntilTime, Zone, settings_for
from ops.terminal import cell, heading, notes, output, print_json, print_table
from paystream.typed_times import parse_time, parse_zone

if TYPE_CHECKING:
    from paystream.reconcile.model import Period

DIFFERS, INCOMPLETE = 1, 3

_SECTIONS = {
    "agreed": ("Agreed", ()),
    "in_flight": ("In flight", ()),
    "not_checked": ("Not checked", ("flow", "against", "reason", "count", "examples")),
    "half_joined": ("Half-joined for over 48 hours", ("reference", "since", "sentence")),
    "differences": ("Differences", ("kind", "flow", "against", "reference", "sentence")),
}

app = typer.Typer()


@app.command()
def reconcile(
    start: FromTime = None,
    until: UntilTime = None,
    timezone: Zone = "UTC",
    flow: Annotated[str | None, typer.Option(help="Only this flow, such as carts.")] = None,
    data_dir: DataDir = None,
    as_json: AsJson = False,
) -> None:
    """Compare our records with the log and the providers. It changes nothing.

    By default it takes the day before --until, which is now.
    Exits with 1 on a difference, and otherwise with 3 if Kafka or a provider did not answer.
    """
    from paystream.operating import reconciling

    period, settings = _period(start, until, parse_zone(timezone)), settings_for(data_dir)
    with notes.status("Starting") as progress:
        report = uvloop.run(
            reconciling.reconcile(settings, period, flow, on_progress=progress.update)
        )
    (print_json if as_json else _print)(report.as_dict())
    raise typer.Exit(DIFFERS if report.differs else INCOMPLETE if report.is_incomplete else 0)


def _period(start: str | None, until: str | None, zone: tzinfo) -> "Period":
    from paystream.reconcile.model import Period

    end = datetime.now(UTC) if until is None else parse_time(until, zone)
    return Period(end - timedelta(days=1) if start is None else parse_time(start, zone), end)


def _print(found: dict[str, Any]) -> None:
    output.print(f"From {cell(found['from'])} until {cell(found['until'])}")
    behind = ", ".join(f"{name} {count}" for name, count in found["lag"].items() if count)
    lag = behind or ("none" if found["lag"] else "not known")
    output.print(f"Consumer lag: {lag}. In the outbox: {found['outbox']}.")
    for name, (title, columns) in _SECTIONS.items():
        if found[name]:
            heading(title)
            print_table(found[name], columns)
    unchecked = found["not_checked"]
    output.print(
        f"\nDifferences: {len(found['differences'])}. Half-joined: {len(found['half_joined'])} "
        f"({sum(cart['holds_money'] for cart in found['half_joined'])} paid). "
        f"Not checked: {sum(row['count'] for row in unchecked)} "
        f"({sum(row['count'] for row in unchecked if row['is_failure'])} for want of an answer)."
    )
