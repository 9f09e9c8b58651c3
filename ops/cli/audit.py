"""`paystream audit`."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated

import typer

from ops.cli.shared import AsJson, DataDir, FromTime, Limit, UntilTime, Zone, with_services
from ops.terminal import notes, print_json, print_table
from paystream.typed_times import parse_span, parse_zone

if TYPE_CHECKING:
    from paystream.operating.audit import AuditRow
    from paystream.operating.paging import Page
    from paystream.services import Services

app = typer.Typer()


@app.command()
def audit(
    person: Annotated[
        str | None, typer.Option("--person", "--by", help="Filter: the whole name, in any case.")
    ] = None,
    thing: Annotated[
        str | None,
        typer.Option("--thing", "--about", help="Filter: a receiver, or whatever `show` takes."),
    ] = None,
    start: FromTime = None,
    until: UntilTime = None,
    timezone: Zone = "UTC",
    limit: Limit = 100,
    before: Annotated[
        int | None, typer.Option(min=1, max=10**18, help="Where the last page ended.")
    ] = None,
    data_dir: DataDir = None,
    as_json: AsJson = False,
) -> None:
    """List what people did, in the console, over /v1 and here, newest first."""
    from paystream.operating.audit import audit_filter, audit_log

    span = parse_span(start, until, parse_zone(timezone))

    async def load(services: "Services") -> "Page[AuditRow]":
        async with services.database.session() as session:
            where = await audit_filter(session, services.settings, person, thing, span)
            return await audit_log(session, before, limit, where)

    page = with_services(data_dir, load)
    # How the name was given stands before it, where no name can imitate it.
    columns = ("at", "name_was", "actor", "action", "subject", "reason")
    lines = (line for row in page.rows for line in _lines(row))
    print_json(page.rows) if as_json else print_table(lines, columns)
    if page.next:
        notes.print(f"There are more: add --before {page.next}")


def _lines(row: "AuditRow") -> Iterator[dict[str, object]]:
    yield {**row, "name_was": "signed in" if row["is_signed_in"] else "typed"}
    # An edit is noted on several timelines in the same words.
    for action, subject in dict.fromkeys((it["action"], it["subject"]) for it in row["parts"]):
        yield {"action": f"  {action}", "subject": subject}
