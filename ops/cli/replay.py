"""`paystream replay`."""

from datetime import datetime
from typing import TYPE_CHECKING, Annotated

import typer

from ops.cli.shared import (
    Actor,
    AsJson,
    DataDir,
    From,
    Reason,
    Zone,
    decision,
    with_services,
)
from ops.terminal import cell, heading, notes, output, print_json, print_table
from paystream.kafka.positions import parse_start
from paystream.typed_times import parse_zone

if TYPE_CHECKING:
    from paystream.carts.replay import Replayed
    from paystream.services import Services

app = typer.Typer()


@app.command()
def replay(
    consumer: Annotated[
        str, typer.Argument(help="streams, bydesign, or any other that `status` lists.")
    ],
    start: From = "earliest",
    cart: Annotated[str | None, typer.Option(help="Only this cart token.")] = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Report, and change nothing.")] = False,
    by: Actor = None,
    reason: Reason = "no reason given",
    data_dir: DataDir = None,
    as_json: AsJson = False,
    timezone: Zone = "UTC",
    show_all: Annotated[
        bool, typer.Option("--all", help="Also list the effects that exist already.")
    ] = False,
) -> None:
    """Read the log again and plan whatever is missing. The roles can keep running."""
    from paystream.operating.desk import Desk
    from sinks.replay import replay_consumer
    from sinks.role import parts_of

    place = parse_start(start, parse_zone(timezone))
    # `1h` would say nothing in the audit log a day later.
    start = (
        f"{place:%Y-%m-%dT%H:%M:%S.%fZ}".replace(".000000", "")
        if isinstance(place, datetime)
        else start
    )

    async def run(services: "Services") -> "Replayed":
        if not dry_run:
            await services.pair.refuse_a_stranger()
            await Desk(services, decision(by, reason)).begin_replay(consumer, start, cart)
        with notes.status("Reading") as progress:
            return await replay_consumer(
                services,
                lambda: parts_of(services),
                consumer.lower(),
                place,
                cart,
                None if dry_run else decision(by, reason),
                lambda count: progress.update(f"Read {count} records"),
            )

    report = with_services(data_dir, run)
    if as_json:
        print_json({"dry_run": dry_run, **vars(report), "counts": dict(report.counts)})
        return
    counts = ", ".join(f"{n} {state}" for state, n in {"new": 0, **report.counts}.items())
    output.print(f"Records: {report.records} ({report.unreadable} unreadable). Effects: {counts}.")
    if not report.records:
        output.print(f"The log has no record for {cell(consumer)} from {cell(start)} on.")
    if dry_run:
        output.print("This was a dry run: nothing was changed.")
    if listed := [it for it in report.effects if show_all or it["state"] == "new"]:
        heading("Effects" if show_all else "New effects")
        print_table(listed)
