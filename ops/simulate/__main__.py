"""Exits with 0 only if no honest history broke a rule, and every sabotage that ran was caught."""

import gc
import json
import os
import time
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from ops.cli.serve import interrupt_on_sigterm
from ops.simulate.flows import all_flows
from ops.simulate.outcome import History
from ops.simulate.purchase import MAX_PURCHASES
from ops.simulate.report import COUNTS, Tally, told
from ops.simulate.sabotages import all_sabotages, catch
from ops.simulate.shorten import shorten
from ops.simulate.workers import open_workshop, play_all, postgres_server
from ops.simulate.world import Workshop
from ops.terminal import notes, print_table

HISTORY_SIZE = 2500
Option = typer.Option


def main(
    payments: Annotated[int, Option(min=1)] = 100_000,
    seed: Annotated[int, Option(help="Of the first history. The next has one more.")] = 1,
    flow: Annotated[str | None, Option(help="Only this flow's purchases.")] = None,
    purchase: Annotated[
        int | None, Option(min=1, max=MAX_PURCHASES, help="Run this one alone, and print it.")
    ] = None,
    only_faults: Annotated[str | None, Option(help="With commas. No others happen.")] = None,
    sabotage: Annotated[str | None, Option(help="Break this rule, and run as usual.")] = None,
    sabotages: Annotated[bool, Option(help="Afterwards, see that each one is caught.")] = False,
    shortened: Annotated[int, Option(min=0, help="How many kinds of failure to print.")] = 3,
    workers: Annotated[int, Option(min=1)] = os.cpu_count() or 1,
    out: Annotated[Path, Option(help="Where the figures go.")] = Path("build/simulate.json"),
) -> None:
    """Run the real pipeline against hostile providers, on a virtual clock."""
    for name, given, known in (
        ("flow", flow, all_flows()),
        ("sabotage", sabotage, all_sabotages()),
    ):
        if given is not None and given not in known:
            raise typer.BadParameter(f"choose one of: {', '.join(known)}", param_hint=f"--{name}")
    faults = None if only_faults is None else frozenset(filter(None, only_faults.split(",")))
    first = History(seed, payments, flow, sabotage, purchase, faults)
    interrupt_on_sigterm()
    gc.set_threshold(50_000)
    began = time.monotonic()
    with postgres_server() as server, open_workshop(server) as workshop:
        if purchase:
            raise typer.Exit(_show_one(workshop, first))
        histories = [
            replace(first, seed=seed + number, payments=min(HISTORY_SIZE, payments - done))
            for number, done in enumerate(range(0, payments, HISTORY_SIZE))
        ]
        tally = Tally()
        for played in play_all(workshop, server, histories, workers):
            tally.add(played)
            notes.print(
                f"{tally.total('payments')} payments, {tally.total('violations')} violations"
            )
        seconds = round(time.monotonic() - began, 1)
        _show_failures(workshop, tally, shortened)
        caught = {name: catch(workshop, name) for name in all_sabotages() if sabotages}
    totals = {name: tally.total(name) for name in COUNTS}
    figures = {**totals, "seconds": seconds, "seed": seed, "workers": min(workers, len(histories))}
    out.parent.mkdir(parents=True, exist_ok=True)
    details = {"flows": tally.by_flow(), "sabotage": sabotage, "sabotages_caught": caught}
    out.write_text(json.dumps(figures | details, indent=2) + "\n")
    rows = [
        {"flow": name, **counts} for name, counts in (tally.by_flow() | {"all": totals}).items()
    ]
    print_table(rows)
    if caught:
        print_table([{"sabotage": name, "violations": count} for name, count in caught.items()])
    notes.print(f"{seconds} s. The figures are in {out}")
    raise typer.Exit(bool(totals["violations"]) or not all(caught.values()))


def _show_one(workshop: Workshop, history: History) -> bool:
    """Whether it failed."""
    nobody, outcome = workshop.play(history)
    for shown in (outcome, nobody) if nobody.violations else (outcome,):
        typer.echo("\n".join(told(history, shown)))
    return bool(outcome.violations or nobody.violations)


def _show_failures(workshop: Workshop, tally: Tally, shortened: int) -> None:
    for place, (kind, count) in enumerate(tally.kinds.most_common()):
        failure = tally.examples[kind]
        typer.echo(f"\n{count} x {kind}")
        if place < shortened:
            failure = shorten(workshop, failure)
            typer.echo("\n".join(told(failure.history, failure.outcome)))
        else:
            typer.echo(f"  {replace(failure.history, purchase=failure.outcome.number).command}")


if __name__ == "__main__":
    typer.run(main)
