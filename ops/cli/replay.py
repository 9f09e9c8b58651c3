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
        str, typer.Argument(help="streams (the webhook topics) or bydesign (the joined carts).")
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

    async def run(services: "Services") -> "Replayed":
        with notes.status("Reading") as progress:
            return await replay.replay(
                services,
                consumer.lower(),
                parse_start(start),
                cart_token=cart,
                decision=None if dry_run else decision(by, reason),
                on_progress=lambda count: progress.update(f"Read {count} records"),
            )

    report = with_services(data_dir, run)
    if as_json:
        print_json({"dry_run": dry_run, **vars(report), "counts": dict(report.counts)})
        return
    print_table(report.effects, empty="No effects.")
    counts = {"done": 0, "new": 0, **report.counts}
    output.print(
        f"\nRecords: {report.records} ({report.unreadable} unreadable). Carts: {report.carts}. "
        f"Effects: {', '.join(f'{count} {state}' for state, count in counts.items())}."
    )
    if dry_run:
        output.print("This was a dry run: nothing was changed.")
