"""Commands that start things: demo, dev, run and migrate."""

import os
import signal
import sys
from contextlib import suppress
from enum import StrEnum
from importlib import import_module
from typing import Annotated

import typer
import uvloop

from ops.cli.shared import AsJson, DataDir, settings_for
from ops.local import data_folder
from ops.terminal import output, print_json
from paystream.errors import PaystreamError, SetupError, describe
from paystream.logs import configure_logs, log
from paystream.settings import environment, load_settings

app = typer.Typer()

Port = Annotated[int, typer.Option(min=0, max=65535)]


class RoleName(StrEnum):
    INGRESS = "ingress"
    API = "api"
    STREAMS = "streams"
    SINKS = "sinks"


@app.command()
def demo() -> None:
    """Start everything, run the flows against the sandbox, print what happened, and stop."""
    from ops.demo import run_demo

    interrupt_on_sigterm()
    configure_logs("demo", "ERROR")
    raise typer.Exit(0 if run_demo(environment()) else 1)


@app.command()
def dev(
    data_dir: DataDir = None,
    port: Port = 8000,
    infra_only: Annotated[
        bool, typer.Option("--infra-only", help="Start only Kafka and PostgreSQL.")
    ] = False,
    sample: Annotated[
        bool, typer.Option("--sample", help="Fill the console with sandbox traffic.")
    ] = False,
) -> None:
    """Run everything on one loopback port, until Ctrl-C. Data survives a restart."""
    from ops.local.dev import run_dev, run_infra_only

    interrupt_on_sigterm()
    configure_logs("dev", "ERROR")
    folder = (data_dir or data_folder.DEFAULT).absolute()
    with suppress(KeyboardInterrupt):
        if infra_only:
            run_infra_only(folder, environment())
        else:
            run_dev(folder, port, environment(), sample=sample)


@app.command()
def run(
    role: RoleName,
    port: Port = 8000,
    host: Annotated[str, typer.Option(help="0.0.0.0 opens it to the network.")] = "127.0.0.1",
    data_dir: DataDir = None,
) -> None:
    """Run one role, as in production. SIGTERM drains it."""
    from paystream.serving import listen, serve

    # A data folder counts only if named: a stray one must not aim production at a sandbox.
    settings = load_settings(data_folder.settings_with(data_dir) if data_dir else environment())
    configure_logs(role, settings.paystream_log_level)
    kind = getattr(import_module(f"{role}.role"), role.capitalize())

    async def main() -> None:
        await serve(kind(settings), listen(host, port))

    code = 0
    try:
        uvloop.run(main())
    except Exception as error:
        log.error("cannot go on", error=describe(error))
        code = 2 if isinstance(error, SetupError) else 1
        if settings.paystream_log_level == "DEBUG" and not isinstance(error, PaystreamError):
            sys.excepthook(type(error), error, error.__traceback__)
    sys.stderr.flush()
    os._exit(code)  # all is drained, and Faust's thread does not end while its broker is away


@app.command()
def migrate(data_dir: DataDir = None, as_json: AsJson = False) -> None:
    """Create or update the tables, topics and schemas. Safe to repeat."""
    from paystream import migrate

    created = migrate.migrate(settings_for(data_dir))
    if as_json:
        print_json({"created_topics": created})
    else:
        output.print(f"Tables and schemas are up to date. Topics created: {len(created)}.")


def interrupt_on_sigterm() -> None:
    """So that SIGTERM, like Ctrl-C, unwinds the stack and stops every child."""
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.default_int_handler)
