"""`paystream doctor`."""

from typing import Annotated

import typer
import uvloop

from ops.cli.shared import AsJson, DataDir, settings_for
from ops.doctor.finding import Finding, fault, skipped
from ops.terminal import cell, output, print_json
from paystream.errors import SetupError

app = typer.Typer()

_STYLES = {"ok": "", "skipped": "dim", "warning": "yellow", "fault": "red"}


@app.command()
def doctor(
    timeout: Annotated[
        int,
        typer.Option(min=1, max=60, help="Seconds to wait for Kafka, PostgreSQL or a receiver."),
    ] = 5,
    data_dir: DataDir = None,
    as_json: AsJson = False,
) -> None:
    """Check the deployment, and say how to mend it. Changes nothing; exits with 1 on a fault."""
    try:
        settings = settings_for(data_dir)
    except SetupError as error:
        findings = [
            fault("settings", str(error), "Correct it in the environment or in .env."),
            skipped("the rest", "the settings must load first"),
        ]
    else:
        from ops.doctor.run import examine

        findings = uvloop.run(examine(settings, timeout))
    faults = sum(finding.status == "fault" for finding in findings)
    if as_json:
        print_json({"ok": not faults, "findings": findings})
    else:
        for finding in findings:
            _print(finding)
        output.print(f"\nFaults: {faults}.")
    raise typer.Exit(1 if faults else 0)


def _print(finding: Finding) -> None:
    line = cell(f"{finding.status:8} {finding.check}: {finding.detail}")
    output.print(line, style=_STYLES[finding.status], soft_wrap=True)
    if finding.remedy:
        output.print(cell(f"{'':8} {finding.remedy}"), soft_wrap=True)
