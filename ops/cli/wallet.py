"""`paystream wallet`."""

import typer

from ops.cli.shared import AsJson, DataDir, with_services
from ops.terminal import output, print_json, print_table

app = typer.Typer(no_args_is_help=True, help="The ledger.")


@app.command()
def audit(data_dir: DataDir = None, as_json: AsJson = False) -> None:
    """Recompute every balance from the entries. Exits with 1 on a difference."""
    from paystream.ledger import audit

    found = with_services(data_dir, lambda services: audit.audit(services.database))
    if as_json:
        print_json(found)
    else:
        output.print(f"Accounts: {found['accounts']}. Entries: {found['entries']}.")
        print_table(found["differences"], empty="No differences.")
    raise typer.Exit(1 if found["differences"] else 0)
