"""`paystream replay`."""

from typing import TYPE_CHECKING, Annotated

import typer

from ops.cli.shared import (
    Actor,
    AsJson,
    DataDir,
    From,
    Reason,
    decision,
    parse_start,
    with_services,
)
from ops.terminal import notes, output, print_json, print_table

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
) -> None:
    """Read the log again and plan whatever is missing. The roles can keep running."""
    from paystream.carts import replay
    from sinks.replay import replay_sink

    async def run(services: "Services") -> "Replayed":
        decided = None if dry_run else decision(by, reason)
        with notes.status("Reading") as progress:
            if consumer.lower() not in replay.CONSUMERS and cart is None:
                return await replay_sink(services, consumer.lower(), parse_start(start), decided)
            return await replay.replay(
                services,
                consumer.lower(),
                parse_start(start),
                cart_token=cart,
                decision=decided,
                on_progress=lambda count: progress.update(f"Read {count} records"),
            )

    report = with_services(data_dir, run)
    if as_json:
        print_json({"dry_run": dry_run, **vars(report), "counts": dict(report.counts)})
        return
    if report.effects:
        print_table(report.effects)
    counts = ", ".join(f"{n} {state}" for state, n in {"new": 0, **report.counts}.items())
    output.print(f"Records: {report.records} ({report.unreadable} unreadable). Effects: {counts}.")
    if dry_run:
        output.print("This was a dry run: nothing was changed.")
