"""`paystream adopt`."""

import typer

from ops.cli.shared import Actor, AsJson, DataDir, Reason, decision, with_services
from ops.terminal import output, print_json

app = typer.Typer()


@app.command()
def adopt(
    reason: Reason, by: Actor = None, data_dir: DataDir = None, as_json: AsJson = False
) -> None:
    """Pair the database with these topics, after a move of either. Stop the sinks first.

    It exits with 1 if the database lacks what the topics have seen, and must be restored.
    """
    from paystream.operating import adopting
    from paystream.pairing.rules import Verdict

    verdict = with_services(data_dir, lambda it: adopting.adopt(it, decision(by, reason)))
    if as_json:
        print_json({"pairing": verdict.name.lower(), "detail": str(verdict)})
    else:
        output.print(f"Now {verdict}", soft_wrap=True)
    raise typer.Exit(0 if verdict is Verdict.PAIRED else 1)
