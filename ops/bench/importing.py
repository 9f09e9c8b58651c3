"""The time and memory of an import of the Rails droplet's table, at two sizes."""

import csv
import json
import time
from collections import Counter

from ops.bench.bench import Bench, check, peak_of_a_command
from ops.sandbox import droplet
from ops.sandbox.webhooks import card_line, line

_SIZES = (10_000, 100_000)
_UNFINISHED = ("pending", "kyc_pending", "matched", "failed")


def at_ten_times_the_size(bench: Bench) -> None:
    figures = {size: _an_import_of(bench, size) for size in _SIZES}
    bench.runs["import"] = {f"{size} rows": it for size, it in figures.items()}
    small, large = (it["peak MB"] for it in figures.values())
    bench.ratios["import_memory_at_10x"] = large / small


def _an_import_of(bench: Bench, size: int) -> dict[str, float]:
    statuses: Counter[str] = Counter()
    with bench.deployment() as running:
        file = running.folder / "moola_payments.csv"
        with file.open("w", newline="") as text:
            writer = csv.DictWriter(text, list(droplet.row()))
            writer.writeheader()
            for number in range(1, size + 1):
                status = "recorded" if number % 20 else _UNFINISHED[number // 20 % 4]
                lines = card_line(f"A{number}"), *[line(f"B{number}", "5.00")] * (number % 3 == 0)
                order = None if status == "pending" else number
                writer.writerow(droplet.row(f"cart-{number}", status, *lines, order=order))
                statuses[status] += 1
        began = time.monotonic()
        command = "import", "moola-payments", str(file), "--reason", "bench"
        peak = peak_of_a_command(running, *command)
        seconds = round(time.monotonic() - began, 1)
        again = json.loads(running.command(*command, "--dry-run", "--json").stdout)
        check((again["new"], again["by_status"]) == (0, statuses), "not every row was imported")
    return {"seconds": seconds, "peak MB": peak}
