"""Exits with 0 if every result was correct. A missed target is reported, and is not an error."""

import json
import os
import platform
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated

import psutil
import typer

from ops.bench import (
    billing,
    console,
    end_to_end,
    importing,
    ingress,
    join,
    payments,
    vending,
    wallet,
)
from ops.bench.bench import Bench
from ops.cli.serve import interrupt_on_sigterm
from ops.local import kafka_jars
from ops.local.infra import running_infra
from ops.terminal import heading, notes, print_table
from paystream.logs import configure_logs

_MEASUREMENTS = {
    "ingress": ingress.against_an_empty_app,
    "end-to-end": end_to_end.against_job_queue,
    "avro": end_to_end.against_fastavro,
    "join": join.against_other_engines,
    "slots": end_to_end.against_the_slots,
    "scale": end_to_end.at_ten_times_the_size,
    "billing": billing.a_large_run,
    "connections": wallet.behind_a_slow_gateway,
    "credits": wallet.through_one_clearing_account,
    "polls": vending.paid_polls,
    "timeline": console.search_and_timeline,
    "payments": payments.lists_and_totals,
    "import": importing.at_ten_times_the_size,
}
_AT_LEAST = {
    "end_to_end_vs_job_queue": 5,
    "cpu_per_cart_vs_job_queue": 5,
    "ingress_vs_empty_app": 0.4,
    "vs_fastavro_reader": 1.05,
    "vs_fastavro_writer": 1.05,
    "join_vs_plain_faust": 1.5,
    "join_vs_quix": 1.5,
    "sink_vs_limit": 0.9,
    "rate_at_10x": 0.9,
    "billing_slots_busy": 0.9,
    "credits_vs_transaction_each": 3,
}
_AT_MOST = {
    "p99_vs_job_queue": 1,
    "memory_at_10x": 1.2,
    "billing_memory_vs_list": 1.1,
    "wallet_connections": 8,
    "paid_poll_at_10x": 1.3,
    "timeline_at_10x": 2,
    "list_at_10x": 2,
    "totals_at_10x": 2,
    "import_memory_at_10x": 1.3,
}


def main(
    only: Annotated[list[str] | None, typer.Argument(help=", ".join(_MEASUREMENTS))] = None,
    rounds: Annotated[int, typer.Option(min=1)] = 3,
    output: Path = Path("build/bench.json"),
) -> None:
    if not set(only or ()) <= set(_MEASUREMENTS):
        raise typer.BadParameter(f"the measurements are: {', '.join(_MEASUREMENTS)}")
    if missing := kafka_jars.missing_tool():
        raise typer.BadParameter(f"the measurements need Apache Kafka, which needs {missing}")
    interrupt_on_sigterm()
    configure_logs("bench", "ERROR")
    with (
        TemporaryDirectory(prefix="paystream-bench-") as folder,
        running_infra(Path(folder), {}, long_lived=True) as infra,
    ):
        bench = Bench(infra, Path(folder), rounds)
        for name in only or _MEASUREMENTS:
            notes.print(name, style="bold")
            _MEASUREMENTS[name](bench)

    ratios = {name: round(ratio, 3) for name, ratio in bench.ratios.items()}
    machine = {
        "cpus": os.cpu_count(),
        "memory_gb": round(psutil.virtual_memory().total / 2**30),
        "python": platform.python_version(),
    }
    output.parent.mkdir(parents=True, exist_ok=True)
    report = {"ratios": ratios, "runs": bench.runs, "machine": machine}
    output.write_text(json.dumps(report, indent=2))
    heading(f"Medians of {rounds} runs; the raw figures are in {output}")
    print_table(_against_target(name, ratio) for name, ratio in ratios.items())


def _against_target(name: str, ratio: float) -> dict[str, object]:
    if name in _AT_LEAST:
        target, is_met = f"{_AT_LEAST[name]} or more", ratio >= _AT_LEAST[name]
    else:
        target, is_met = f"{_AT_MOST[name]} or less", ratio <= _AT_MOST[name]
    return {"name": name, "ratio": ratio, "target": target, "met": "yes" if is_met else "NO"}


app = typer.Typer(add_completion=False, pretty_exceptions_enable=False)
app.command()(main)
app()
