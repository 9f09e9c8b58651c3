"""`paystream effects` and `paystream reviews`."""

from enum import StrEnum
from typing import TYPE_CHECKING, Annotated, get_args

import typer

from ops.cli.shared import Actor, AsJson, DataDir, Limit, Reason, T, at_the_desk, with_services
from ops.terminal import notes, print_fields, print_json, print_table
from paystream.effects.model import State
from paystream.errors import OperatorError

if TYPE_CHECKING:
    from paystream.effects.rows import EffectRow, ReviewRow
    from paystream.operating.desk import Desk
    from paystream.operating.lists import DecisionRow
    from paystream.services import Services

effects = typer.Typer(no_args_is_help=True, help="Outside calls, and unknown outcomes.")
reviews = typer.Typer(no_args_is_help=True, help="Conflicts, and overdue and held payments.")

_STATES = get_args(State)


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
    receiver: str | None = None,
    limit: Limit = 1000,
    data_dir: DataDir = None,
    as_json: AsJson = False,
) -> None:
    """List effects, oldest first."""
    from paystream.effects import operator

    states = [name.lower().replace("-", "_") for name in state or operator.OPEN_STATES]
    if not set(states) <= {"all", *_STATES}:
        raise OperatorError(f"--state takes all, or any of: {', '.join(_STATES)}")

    async def load(services: "Services") -> "list[EffectRow]":
        async with services.database.session() as session:
            wanted = _STATES if "all" in states else states
            return await operator.list_effects(session, wanted, receiver, limit + 1)

    rows = within(limit, with_services(data_dir, load))
    columns = ("key", "entity", "state", "needs_person", "sends", "attempts", "reason")
    print_json(rows) if as_json else print_table(rows, columns, "No such effects.")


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
