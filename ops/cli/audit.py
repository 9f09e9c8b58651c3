"""`paystream audit`."""

from typing import TYPE_CHECKING, Annotated

import typer

from ops.cli.shared import AsJson, DataDir, Limit, with_services
from ops.terminal import notes, print_json, print_table

if TYPE_CHECKING:
    from paystream.operating.lists import AuditRow
    from paystream.operating.paging import Page
    from paystream.services import Services

app = typer.Typer()


@app.command()
def audit(
    limit: Limit = 100,
    before: Annotated[
        int | None, typer.Option(min=1, max=10**18, help="Where the last page ended.")
    ] = None,
    data_dir: DataDir = None,
    as_json: AsJson = False,
) -> None:
    """List what people did, in the console, over /v1 and here, newest first."""
    from paystream.operating.lists import audit_log

    async def load(services: "Services") -> "Page[AuditRow]":
        async with services.database.session() as session:
            return await audit_log(session, before, limit)

    page = with_services(data_dir, load)
    columns = ("at", "actor", "action", "subject", "reason")
    print_json(page.rows) if as_json else print_table(page.rows, columns)
    if page.next:
        notes.print(f"There are more: add --before {page.next}")
