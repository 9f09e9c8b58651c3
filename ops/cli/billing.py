"""`paystream billing`."""

import asyncio
import time
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from rich.progress import MofNCompleteColumn, Progress

from ops.cli.shared import Actor, AsJson, DataDir, Reason, Zone, decision, with_services
from ops.terminal import cell, heading, notes, output, print_fields, print_json
from paystream.errors import OperatorError, UnusableError
from paystream.money import to_major

if TYPE_CHECKING:
    from paystream.billing.handover import Marked
    from paystream.services import Services

app = typer.Typer(no_args_is_help=True, help="Monthly card billing.")

_STALL_SECONDS = 120
_UNSETTLED = ("pending", "held", "needs_operator")
_USERS_NAMED = 20
_MEANINGS = {
    "charged": "charged there, and so not here",
    "unknown": "in doubt, each with a review",
    "not charged": "only declined there, and so billed here",
    "marked before": "marked before",
}

Period = Annotated[str, typer.Option(help="The month, as YYYY-MM.")]
Users = Annotated[list[str] | None, typer.Option("--user", help="A user's id. Repeat it for more.")]
DryRun = Annotated[bool, typer.Option("--dry-run", help="Report, and change nothing.")]


@app.command()
def run(
    period: Annotated[str | None, typer.Option(help="YYYY-MM. Default: this month.")] = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Report, and charge nobody.")] = False,
    wait: Annotated[bool, typer.Option(help="Wait for the sinks to make the charges.")] = True,
    data_dir: DataDir = None,
    as_json: AsJson = False,
) -> None:
    """Charge the users whom FUNDER names. Nobody pays twice in a month, however often it runs."""
    from paystream.billing import rules
    from paystream.billing.run import plan_run

    async def bill(services: "Services") -> dict[str, Any]:
        this_month = rules.period_at(datetime.now(UTC), services.settings.billing_time_zone)
        month = rules.checked_period(period) if period else this_month
        columns = (*Progress.get_default_columns(), MofNCompleteColumn())
        with Progress(*columns, console=notes, transient=True) as progress:
            task = progress.add_task("Planning", total=None)
            planned = await plan_run(
                services,
                month,
                dry_run=dry_run,
                on_progress=lambda done, total: progress.update(task, completed=done, total=total),
            )
            totals = await _totals(services, month, progress, wait and not dry_run)
        return {
            "period": month,
            "dry_run": dry_run,
            "listed": planned.listed,
            "planned": planned.planned,
            "planned_amounts": {c: to_major(n, c) for c, n in planned.planned_minor.items()},
            "skipped": dict(planned.skipped),
            "problems": planned.problems,
            "month": totals,
        }

    summary = with_services(data_dir, bill, log_level="INFO")
    print_json(summary) if as_json else _print_summary(summary)
    is_open = wait and not dry_run and any(status in summary["month"] for status in _UNSETTLED)
    if is_open:
        notes.print("Some charges are not settled. Are the sinks up? See `paystream effects list`.")
    raise typer.Exit(int(is_open))


@app.command("charged-elsewhere")
def charged_elsewhere(
    period: Period,
    reason: Reason,
    file: Annotated[
        Path | None,
        typer.Argument(exists=True, dir_okay=False, help="Its history, or a list of users."),
    ] = None,
    everybody: Annotated[
        bool, typer.Option("--everybody", help="It charged the whole month.")
    ] = False,
    user: Users = None,
    dry_run: DryRun = False,
    timezone: Zone = "UTC",
    by: Actor = None,
    data_dir: DataDir = None,
    as_json: AsJson = False,
) -> None:
    """Never charge what another app has charged for a month, nor anybody for an earlier one."""
    from paystream.billing import old_history, rules
    from paystream.billing.handover import mark_charged
    from paystream.typed_times import parse_zone
    from paystream.webhooks.fields import checked_id

    if everybody == bool(file or user):
        raise OperatorError("say whom it charged: give a FILE or --user, or else --everybody")
    month, decided, zone = rules.checked_period(period), decision(by, reason), parse_zone(timezone)

    async def mark(services: "Services") -> "Marked":
        history = old_history.History()
        if file:
            calendar = old_history.Calendar(month, services.settings.billing_time_zone, zone)
            try:
                with file.open("rb") as opened:
                    history = old_history.read_history(opened, calendar)
            except UnusableError as error:
                raise UnusableError(f"{file}: {error}") from None
        for name in user or ():
            history.add(old_history.UserMonth(checked_id(name.strip(), "--user"), month), "charged")
        findings, now = None if everybody else history.findings, datetime.now(UTC)
        return await mark_charged(services, month, findings, decided, now, dry_run=dry_run)

    marked = with_services(data_dir, mark)
    if as_json:
        print_json({"period": month, "dry_run": dry_run, **vars(marked)})
    else:
        _print_marked(marked, dry_run)


@app.command()
def reopen(
    period: Period,
    reason: Reason,
    user: Users = None,
    dry_run: DryRun = False,
    by: Actor = None,
    data_dir: DataDir = None,
    as_json: AsJson = False,
) -> None:
    """Undo `charged-elsewhere` for some users, or its `--everybody`, so that they are billed."""
    from paystream.billing import handover, rules

    month, decided = rules.checked_period(period), decision(by, reason)
    users = [name.strip() for name in user or ()]
    was_marked = with_services(
        data_dir, lambda it: handover.reopen(it, month, users, decided, dry_run=dry_run)
    )
    if as_json:
        print_json({"period": month, "dry_run": dry_run, "reopened": was_marked})
    elif was_marked:
        whom = "them" if users else "everybody who has no mark of their own"
        output.print(f"{month} {'would be' if dry_run else 'is'} open again for {whom}.")
    else:
        output.print(f"{month} has no such mark, so nothing has changed.")


@app.command()
def rekey(data_dir: DataDir = None) -> None:
    """Encrypt every stored card with the first of PAYSTREAM_ENCRYPTION_KEYS."""
    from paystream.billing.cards import reseal_all

    count = with_services(data_dir, lambda it: reseal_all(it.database, it.vault))
    output.print(f"Cards encrypted with the newest key: {count}.")


async def _totals(
    services: "Services", period: str, progress: Progress, wait: bool
) -> dict[str, int]:
    from paystream.billing.run import month_totals

    task = progress.add_task("Charging", total=None, visible=wait)
    last: dict[str, int] = {}
    changed_at = time.monotonic()
    while True:
        async with services.database.session() as session:
            totals = await month_totals(session, period)
        if totals != last:
            last, changed_at = totals, time.monotonic()
        total, pending = sum(totals.values()), totals.get("pending", 0)
        progress.update(task, completed=total - pending, total=total)
        if not (wait and pending) or time.monotonic() - changed_at > _STALL_SECONDS:
            return totals
        await asyncio.sleep(0.2 + total / 20_000)


def _print_summary(summary: dict[str, Any]) -> None:
    amounts = ", ".join(f"{amount} {code}" for code, amount in summary["planned_amounts"].items())
    verb = "would be charged" if summary["dry_run"] else "charges planned"
    output.print(
        f"{summary['period']}: FUNDER listed {summary['listed']}; {summary['planned']} {verb}"
        + (f" ({amounts})." if amounts else ".")
    )
    for title, counts in (("Skipped", summary["skipped"]), ("The month so far", summary["month"])):
        if counts:
            heading(title)
            print_fields(counts)
    if summary["problems"]:
        heading("Rows to look at")
        for problem in summary["problems"]:
            output.print(cell(problem))


def _print_marked(marked: "Marked", dry_run: bool) -> None:
    verb = "would be" if dry_run else "is"
    output.print(f"Nobody {verb} billed here for {marked.closed_through}, or any month before it.")
    if marked.users:
        heading("Users")
        print_fields({_MEANINGS[name]: count for name, count in marked.users.items()})
    for title, users in (
        ("Charges here that are cancelled, unless they have gone out", marked.under_way),
        ("Charged here too, each with a review", marked.charged_here_too),
    ):
        if users:
            heading(f"{title}: {len(users)}")
            more = ", and more: see --json" if len(users) > _USERS_NAMED else ""
            output.print(cell(", ".join(users[:_USERS_NAMED]) + more))
    if dry_run:
        output.print("This is a preview: nothing has changed.")
