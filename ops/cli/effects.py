"""`paystream effects` and `paystream reviews`."""

import sys
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, get_args

import typer

from ops.cli.shared import Actor, AsJson, DataDir, Limit, Reason, T, at_the_desk, with_services
from ops.terminal import notes, output, print_fields, print_json, print_table
from paystream.effects.model import State
from paystream.errors import OperatorError

if TYPE_CHECKING:
    from paystream.effects.rows import ReviewRow
    from paystream.operating.calls import ListedCall
    from paystream.operating.desk import Desk
    from paystream.operating.lists import DecisionRow
    from paystream.operating.unknowns import Batch, BatchRow
    from paystream.services import Services

effects = typer.Typer(no_args_is_help=True, help="Outside calls, and unknown outcomes.")
reviews = typer.Typer(no_args_is_help=True, help="Conflicts, and overdue and held payments.")

_STATES = get_args(State)

Receiver = Annotated[str | None, typer.Option(help="Filter: who is called, such as bydesign.")]
Kind = Annotated[str | None, typer.Option(help="Filter: the kind of call, such as save.")]
Matching = Annotated[
    str | None, typer.Option(help="Filter: the key, the entity or the reason holds this text.")
]


class Settlement(StrEnum):
    COMPLETED = "completed"
    REFUNDED = "refunded"


def within(limit: int, rows: list[T]) -> list[T]:
    """`rows` holds one more than the limit if the list goes on."""
    if len(rows) > limit:
        notes.print(f"Only the oldest {limit} are listed. Raise --limit for the rest.")
    return rows[:limit]


@effects.command("list")
def list_effects(
    state: Annotated[
        list[str] | None,
        typer.Option(help=f"all, or any of: {', '.join(_STATES)}. Default: the open ones."),
    ] = None,
    receiver: Receiver = None,
    kind: Kind = None,
    matching: Matching = None,
    needs_person: Annotated[
        bool, typer.Option("--needs-person", help="Filter: unknown, and no longer looked up.")
    ] = False,
    limit: Limit = 1000,
    data_dir: DataDir = None,
    as_json: AsJson = False,
    as_csv: Annotated[
        bool, typer.Option("--csv", help="Print CSV, to fill in for `effects decide`.")
    ] = False,
) -> None:
    """List effects with their orders and amounts, oldest first."""
    from paystream.effects.operator import OPEN_STATES, Which
    from paystream.operating.call_sheets import write_sheet
    from paystream.operating.calls import list_calls
    from paystream.operating.restore import last_restore

    states = [name.lower().replace("-", "_") for name in state or OPEN_STATES]
    if not set(states) <= {"all", *_STATES}:
        raise OperatorError(f"--state takes all, or any of: {', '.join(_STATES)}")
    if as_json and as_csv:
        raise OperatorError("give --json or --csv, and not both")
    wanted = _STATES if "all" in states else states
    which = Which(wanted, _lower(receiver), _lower(kind), matching, needs_person or None)

    async def load(services: "Services") -> "tuple[str | None, list[ListedCall]]":
        async with services.database.report() as session:
            return await last_restore(session), await list_calls(
                session, which, limit + 1, flows=services.flows
            )

    restore, rows = with_services(data_dir, load)
    rows = within(limit, rows)
    if as_csv:
        sys.stdout.buffer.write(write_sheet(rows, restore))
        sys.stdout.buffer.flush()
    elif as_json:
        print_json(rows)
    else:
        columns = "key entity order amount state needs_person sends attempts reason"
        print_table(map(_with_amount, rows), columns.split(), "No such effects.")


@effects.command()
def resolve(
    key: str,
    happened: Annotated[
        bool,
        typer.Option("--done/--not-done", help="What you found. If not done, it is sent again."),
    ],
    reason: Reason,
    made: Annotated[
        str | None, typer.Option("--result", help="The receiver's id for what it made.")
    ] = None,
    sends: Annotated[
        int | None, typer.Option(help="As `list` shows it. Refuse if it has been sent since.")
    ] = None,
    by: Actor = None,
    data_dir: DataDir = None,
    as_json: AsJson = False,
) -> None:
    """Settle an unknown outcome, after checking with the receiver."""
    effect = at_the_desk(
        data_dir, by, reason, lambda desk: desk.resolve(key, happened, made, sends)
    )
    result = {"key": key, "state": effect.state}
    print_json(result) if as_json else print_fields(result)


@effects.command("decide")
def resolve_many(
    file: Annotated[
        Path,
        typer.Argument(
            exists=True, dir_okay=False, help="From `effects list --csv`, with decisions filled in."
        ),
    ],
    reason: Reason,
    is_meant: Annotated[
        bool, typer.Option("--yes", help="Apply it. Without this, it is a preview.")
    ] = False,
    by: Actor = None,
    data_dir: DataDir = None,
    as_json: AsJson = False,
) -> None:
    """Settle many unknown outcomes from a CSV file: all of its decisions, or none."""
    from paystream.operating.call_sheets import MAX_BYTES, read_sheet

    with file.open("rb") as opened:
        rulings = read_sheet(opened.read(MAX_BYTES + 1))
    batch = at_the_desk(
        data_dir, by, reason, lambda desk: desk.resolve_many(rulings, dry_run=not is_meant)
    )
    _print_batch(batch, as_json)
    if not is_meant:
        notes.print("This is a preview, and nothing was changed. Add --yes to apply it.")


@effects.command()
def look_up(
    keys: Annotated[list[str] | None, typer.Argument(help="Calls' keys. Or use a filter.")] = None,
    receiver: Receiver = None,
    kind: Kind = None,
    matching: Matching = None,
    everything: Annotated[
        bool, typer.Option("--all", help="Filter: every unknown outcome.")
    ] = False,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only say what it would do.")] = False,
    reason: Reason = "no reason given",
    by: Actor = None,
    data_dir: DataDir = None,
    as_json: AsJson = False,
) -> None:
    """Ask the receivers about unknown outcomes once more. It never sends a call again."""
    from paystream.effects.operator import Which
    from paystream.effects.rulings import MAX_RULINGS

    if bool(keys) == any((receiver, kind, matching, everything)):
        raise OperatorError("give either keys or a filter (--receiver, --kind, --matching, --all)")
    selection = keys or Which(["unknown"], _lower(receiver), _lower(kind), matching)
    batch = at_the_desk(
        data_dir, by, reason, lambda desk: desk.look_up_again(selection, dry_run=dry_run)
    )
    _print_batch(batch, as_json)
    if not keys and len(batch["rows"]) == MAX_RULINGS:
        notes.print(f"Only the oldest {MAX_RULINGS} were taken. Narrow the filter for the rest.")
    if dry_run:
        notes.print("This is a preview, and nothing was changed.")


def _print_batch(batch: "Batch", as_json: bool) -> None:
    if as_json:
        print_json(batch)
        return
    if batch["rows"]:
        rows = [{**_with_amount(row), "unchanged": row["left"]} for row in batch["rows"]]
        print_table(rows, ("key", "order", "line", "amount", "step", "result", "unchanged"))
    output.print(batch["summary"])
    print_fields({"audit entry": batch["audit"]})


def _with_amount(row: "ListedCall | BatchRow") -> dict[str, object]:
    from paystream.money import in_words

    return {**row, "amount": in_words(row["amount_minor"], row["currency"])}


def _lower(name: str | None) -> str | None:
    return name and name.lower()


@effects.command()
def cancel(
    key: str, reason: Reason, by: Actor = None, data_dir: DataDir = None, as_json: AsJson = False
) -> None:
    """Give up on a charge, payout or notification that has not happened."""
    at_the_desk(data_dir, by, reason, lambda desk: desk.cancel(key))
    result = {"key": key, "state": "cancelled"}
    print_json(result) if as_json else print_fields(result)


@effects.command()
def doubt(
    reason: Reason, by: Actor = None, data_dir: DataDir = None, as_json: AsJson = False
) -> None:
    """After restoring a backup: treat every call that seems unmade as one that may have been.

    Run `receivers pause all` first. Replay what the backup lacks before you resume.
    """
    from paystream.operating.adopting import pairing_again

    async def run(desk: "Desk") -> int:
        async with pairing_again(desk.services):
            return await desk.doubt()

    result = {"doubted": at_the_desk(data_dir, by, reason, run)}
    print_json(result) if as_json else print_fields(result)
    notes.print("Replay from before the backup now: what is planned after the resume is sent.")


@reviews.command("list")
def list_reviews(limit: Limit = 1000, data_dir: DataDir = None, as_json: AsJson = False) -> None:
    """List the open reviews with their choices, oldest first."""
    from paystream.effects import operator

    async def load(services: "Services") -> "list[ReviewRow]":
        async with services.database.session() as session:
            return await operator.list_reviews(session, limit + 1)

    rows = within(limit, with_services(data_dir, load))
    print_json(rows) if as_json else print_table(rows, empty="No open reviews.")


@reviews.command()
def decide(
    review_id: str,
    choice: Annotated[str, typer.Argument(help="One of the review's choices.")],
    reason: Reason,
    by: Actor = None,
    data_dir: DataDir = None,
    as_json: AsJson = False,
) -> None:
    """Answer a review. The flow then goes on accordingly."""
    at_the_desk(data_dir, by, reason, lambda desk: desk.decide(review_id, choice.lower()))
    result = {"id": review_id, "choice": choice.lower()}
    print_json(result) if as_json else print_fields(result)


@reviews.command()
def held(limit: Limit = 1000, data_dir: DataDir = None, as_json: AsJson = False) -> None:
    """List the shop's held and disputed payments, oldest first."""
    from paystream.operating.lists import needing_a_person

    async def load(services: "Services") -> "list[DecisionRow]":
        async with services.database.session() as session:
            page = await needing_a_person(session, ["held"], limit=limit + 1, flows=services.flows)
        return page.rows

    rows = within(limit, with_services(data_dir, load))
    columns = ("id", "entity", "since", "reason")
    print_json(rows) if as_json else print_table(rows, columns, "No payment is held.")


@reviews.command()
def settle(
    payment_id: str,
    to: Settlement,
    reason: Reason,
    by: Actor = None,
    data_dir: DataDir = None,
    as_json: AsJson = False,
    reversal_returned: Annotated[
        bool, typer.Option("--reversal-returned", help="The gateway gave back what it reversed.")
    ] = False,
) -> None:
    """Count a held or disputed payment as paid or as refunded. It moves no money."""
    at_the_desk(
        data_dir, by, reason, lambda desk: desk.settle_held(payment_id, to.value, reversal_returned)
    )
    result = {"id": payment_id, "status": to.value}
    print_json(result) if as_json else print_fields(result)
