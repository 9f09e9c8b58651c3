"""Commands for those who read the topics: export and asyncapi."""

from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Annotated

import typer

from ops.cli.serve import interrupt_on_sigterm
from ops.cli.shared import AsJson, DataDir, From, Zone, settings_for
from ops.terminal import cell, notes, output, print_json, progress_bar
from paystream.export.formats import Format
from paystream.kafka.positions import parse_start
from paystream.typed_times import parse_zone

app = typer.Typer()

_WRITTEN_WITH_GAPS = 3  # 1 and 2 mean that there is no file


@app.command()
def export(
    file: Annotated[Path, typer.Argument(help="A name that ends in .parquet, .jsonl or .csv.")],
    start: From = "earliest",
    until: Annotated[
        str, typer.Option(help="Stop just before this offset or time of publication.")
    ] = "latest",
    timezone: Zone = "UTC",
    file_format: Annotated[
        Format | None,
        typer.Option("--format", case_sensitive=False, help="Default: by the file's suffix."),
    ] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace the file.")] = False,
    data_dir: DataDir = None,
    as_json: AsJson = False,
) -> None:
    """Write payments.events to a file, each event once. Exits with 3 if a record was left out."""
    from paystream.export import run

    def name_left_out(record: run.LeftOut) -> None:
        notes.print(cell(f"Left out {record.position}: {record.reason}"), soft_wrap=True)

    zone = parse_zone(timezone)
    interrupt_on_sigterm()
    with progress_bar() as show:
        report = run.export(
            settings_for(data_dir),
            file,
            parse_start(start, zone),
            parse_start(until, zone),
            file_format=file_format,
            overwrite=overwrite,
            on_progress=partial(show, "Exporting"),
            on_left_out=name_left_out,
        )
    for warning in report.warnings:
        notes.print(cell(warning), style="yellow", soft_wrap=True)
    for reason in report.unchecked:
        unknown = "It is not known whether any payment is paid but not yet recorded"
        notes.print(cell(f"{unknown}: {reason}"), style="yellow", soft_wrap=True)
    if as_json:
        print_json(report)
    else:
        output.print(
            f"Events in {cell(file)}: {report.events}. Duplicates: {report.duplicates}. "
            f"Conflicting: {report.conflicting}. Undecodable: {report.undecodable}.",
            soft_wrap=True,
        )
    raise typer.Exit(_WRITTEN_WITH_GAPS if report.left_out else 0)


@app.command()
def asyncapi(data_dir: DataDir = None) -> None:
    """Print the topics, their schemas and their readers as an AsyncAPI 3 document, in JSON."""
    from schemas.asyncapi import document

    print_json(document(version("paystream"), settings_for(data_dir).kafka_topic_prefix))
