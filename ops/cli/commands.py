"""Every command. Each imports what it needs when it runs, so a role loads only its libraries."""

import os
import sys
from importlib.metadata import version
from typing import Annotated

import typer

from ops.cli import (
    adopt,
    analytics,
    audit,
    billing,
    dead_letters,
    doctor,
    effects,
    erase,
    importing,
    inspect,
    machines,
    payments,
    receivers,
    reconcile,
    replay,
    send,
    serve,
    tail,
    wallet,
)
from ops.cli.help import Commands
from ops.cli.shared import DATA_DIR_VARIABLE, DataDir
from ops.terminal import notes, output
from paystream.errors import PaystreamError, SetupError

_WHERE_SETTINGS_COME_FROM = (
    "To try Paystream here, start `paystream dev` in another terminal, and wait until it says that "
    "it is on. Run this command from the same folder, or give both the same --data-dir.\n"
    "For your own servers, put the setting in the environment or in a .env file: see "
    "docs/settings.md."
)

app = typer.Typer(
    cls=Commands, no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False
)
for module in (
    serve,
    send,
    inspect,
    tail,
    audit,
    reconcile,
    replay,
    erase,
    analytics,
    doctor,
    adopt,
):
    app.add_typer(module.app)
app.add_typer(importing.app, name="import")
app.add_typer(payments.app, name="payments")
app.add_typer(billing.app, name="billing")
app.add_typer(machines.app, name="machines")
app.add_typer(wallet.app, name="wallet")
app.add_typer(dead_letters.app, name="dlq")
app.add_typer(receivers.app, name="receivers")
app.add_typer(effects.effects, name="effects")
app.add_typer(effects.reviews, name="reviews")


def _print_version(wanted: bool) -> None:
    if wanted:
        output.print(f"paystream {version('paystream')}")
        raise typer.Exit


@app.callback()
def before_any_command(
    data_dir: DataDir = None,
    _version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Make every payment webhook count exactly once."""
    if data_dir:
        os.environ[DATA_DIR_VARIABLE] = str(data_dir)


def run() -> None:
    try:
        app(prog_name="paystream")
    except PaystreamError as error:
        notes.print(f"paystream: {error}", style="red", soft_wrap=True)
        if str(error).startswith("missing setting"):
            notes.print(_WHERE_SETTINGS_COME_FROM)
        sys.exit(2 if isinstance(error, SetupError) else 1)
