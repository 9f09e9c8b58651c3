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
from ops.terminal import notes, output, print_json
from paystream.errors import PaystreamError, SetupError, UnavailableError, describe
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
    workers: Annotated[
        int, typer.Option(min=1, max=256, help="Processes that share the ingress's port.")
    ] = 1,
) -> None:
    """Run one role, as in production. SIGTERM drains it."""
    from paystream.serving import listen, serve

    if workers > 1 and role is not RoleName.INGRESS:
        raise SetupError(f"--workers is for the ingress: run {role} again, on another --port")

    # A data folder counts only if named: a stray one must not aim production at a sandbox.
    settings = load_settings(data_folder.settings_with(data_dir) if data_dir else environment())
    configure_logs(role, settings.paystream_log_level)
    kind = getattr(import_module(f"{role}.role"), role.capitalize())

    async def vet() -> None:
        # Staging's ingress would feed production. The sinks make a stricter check of their own.
        if settings.database_url and role is not RoleName.SINKS:
            from paystream.pairing.pair import refuse_a_stranger_if_known

            await refuse_a_stranger_if_known(settings)

    async def main() -> None:
        if workers == 1:
            await serve(kind(settings), listen(host, port), vet)
            return
        from ingress.workers import serve_as_workers

        command = [sys.executable, "-P", "-m", "ops.cli", *sys.argv[1:]]
        await serve_as_workers(settings, (host, port), workers, command, vet)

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
    """Create or update the tables, topics and schemas. Safe to repeat.

    It refuses topics that belong to another database. It names each setting of an existing topic
    that is not as needed, and changes none.
    """
    from ops.doctor.topics import which
    from paystream import migrate
    from paystream.kafka.admin import Admin
    from schemas.topics import TOPICS

    settings = settings_for(data_dir)
    created, differences = migrate.migrate(settings), []
    try:
        differences = Admin(settings).differences()
    except UnavailableError as error:  # all is migrated, so this is no failure
        notes.print(f"The topics' settings were not checked: {error}. Run `paystream doctor`.")
    if as_json:
        named = {"topic_differences": differences} if differences else {}
        print_json({"created_topics": created, **named})
        return
    output.print(f"Tables and schemas are up to date. Topics created: {len(created)}.")
    for it in differences:
        label, style = ("dangerous", "red") if it.is_dangerous else ("warning", "yellow")
        line = f"{label:9} {it.detail} ({which(it.topics, len(TOPICS))})"
        output.print(line, style=style, soft_wrap=True)
        output.print(f"{'':9} {it.remedy}", soft_wrap=True)


def interrupt_on_sigterm() -> None:
    """So that SIGTERM, like Ctrl-C, unwinds the stack and stops every child."""
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.default_int_handler)
