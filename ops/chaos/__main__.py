"""Exits with 0 only if the honest runs did no damage and the sabotaged ones were caught."""

import json
import shutil
from collections.abc import Callable
from pathlib import Path
from tempfile import mkdtemp
from typing import Annotated, Any

import typer

from ops.chaos.billing import Billing
from ops.chaos.carts import Carts
from ops.chaos.checkouts import Checkouts
from ops.chaos.faults import named
from ops.chaos.judges.limits import DAMAGE, GAVE_UP, LIMITS
from ops.chaos.orders import Orders
from ops.chaos.platform_faults import CUTS, PROMOTIONS, UPGRADE
from ops.chaos.run import Plan, Workload, run
from ops.chaos.servers import behind_proxies, with_a_standby
from ops.chaos.vending import Vending
from ops.chaos.wallets import Wallets
from ops.cli.serve import interrupt_on_sigterm
from ops.terminal import heading, notes, print_table
from paystream.logs import configure_logs

_FULL = (
    "listing-on",
    "listing-off",
    "starting",
    "network",
    "failover",
    "upgrade",
    "broken-key-check",
    "broken-delivery-wait",
)
_MUST_REPORT = {"key-check": "repeated", "delivery-wait": "lost"}
_SHOWN = 20
_TOTALS = ("carts", "faults", *DAMAGE, "unknown")


def _workloads(carts: int, seed: int) -> list[Workload]:
    return [Carts(carts, seed), Billing(carts // 5, seed), Wallets(carts // 10, seed)]


def _every_flow(carts: int, seed: int) -> list[Workload]:
    others = Orders(carts // 10, seed), Vending(carts * 6 // 100, seed)
    return [*_workloads(carts, seed), *others, Checkouts(carts * 3 // 100, seed)]


def _plan(name: str, seed: int) -> Plan:
    plans: dict[str, Callable[[], Plan]] = {
        "listing-on": lambda: Plan(name, seed, 240, _workloads(10_000, seed), is_full=True),
        "listing-off": lambda: Plan(
            name,
            seed + 1,
            240,
            [Carts(10_000, seed + 1), Orders(2000, seed)],
            is_full=True,
            listing=False,
        ),
        "starting": lambda: Plan(
            name, seed + 2, 180, [Vending(1000, seed), Checkouts(500, seed)], is_full=True
        ),
        "short": lambda: Plan(name, seed, 60, _every_flow(1000, seed)),
        "network": lambda: Plan(
            name, seed, 170, _every_flow(1500, seed), script=CUTS, servers=behind_proxies
        ),
        "failover": lambda: Plan(
            name, seed, 130, _every_flow(1500, seed), script=PROMOTIONS, servers=with_a_standby
        ),
        "upgrade": lambda: Plan(
            name,
            seed,
            150,
            _every_flow(1500, seed),
            script=[*named("providers slow"), UPGRADE, *named("providers slow") * 3],
            starts_as_released=True,
        ),
        "broken-key-check": lambda: Plan(
            name,
            seed,
            10,
            [Carts(300, seed)],
            script=named("providers slow"),
            sabotage=("sinks", "key-check"),
        ),
        "broken-delivery-wait": lambda: Plan(
            name,
            seed,
            15,
            [Carts(300, seed)],
            script=named("kill all brokers"),
            sabotage=("ingress", "delivery-wait"),
        ),
    }
    if name not in plans:
        raise typer.BadParameter(f"the runs are: {', '.join(plans)}")
    return plans[name]()


def _write_report(
    output: Path, honest: list[dict[str, Any]], sabotaged: list[dict[str, Any]]
) -> None:
    totals = {key: sum(result[key] for result in honest) for key in (*_TOTALS, *LIMITS, *GAVE_UP)}
    output.parent.mkdir(parents=True, exist_ok=True)
    output.write_text(json.dumps(totals | {"runs": honest, "sabotaged": sabotaged}, indent=2))


def _print_damage(result: dict[str, Any]) -> None:
    for it in result["damage"]:
        notes.print(f"  {it['flow']}: {it['count']} {it['kind']}", style="bold")
        for culprit in it["culprits"][:_SHOWN]:
            notes.print(f"    {culprit}", markup=False)
        if (more := len(it["culprits"]) - _SHOWN) > 0:
            notes.print(f"    and {more} more")


def main(
    runs: Annotated[list[str] | None, typer.Argument(help=f"short, or any of {_FULL}.")] = None,
    seed: int = 1,
    output: Path = Path("build/chaos.json"),
) -> None:
    interrupt_on_sigterm()
    configure_logs("chaos", "ERROR")
    honest, sabotaged = [], []
    for plan in [_plan(name, seed) for name in runs or _FULL]:
        folder = Path(mkdtemp(prefix="paystream-chaos-"))
        result = run(plan, folder)
        if plan.sabotage:
            result["passed"] = result[_MUST_REPORT[plan.sabotage[1]]] > 0
            sabotaged.append(result)
        else:
            result["passed"] = not any(result[key] for key in DAMAGE)
            honest.append(result)
        _write_report(output, honest, sabotaged)
        if result["passed"]:
            shutil.rmtree(folder)
        else:
            notes.print(f"Failed. See {output} and {folder}")
            _print_damage(result)

    heading("Each flow must complete its floor, and leave no more than its ceiling to a person")
    print_table(
        (
            {"run": result["name"], "flow": flow, **counts}
            for result in honest
            for flow, counts in result["flows"].items()
        ),
        ("run", "flow", *LIMITS, *GAVE_UP),
    )
    heading("A killed sink may leave twice as many unknowns as a receiver has slots")
    print_table(
        {"run": result["name"], "receiver": receiver, **counts}
        for result in honest
        for receiver, counts in result["stranded_by_one_kill"].items()
    )
    heading("A sabotaged run passes if its damage is reported")
    more = "settled_by_lookup", "seconds", "starved_seconds", "passed"
    print_table([*honest, *sabotaged], ("name", *_TOTALS, *more))
    raise typer.Exit(0 if all(result["passed"] for result in (*honest, *sabotaged)) else 1)


app = typer.Typer(add_completion=False, pretty_exceptions_enable=False)
app.command()(main)
app()
