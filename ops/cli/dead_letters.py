"""`paystream dlq`."""

import re
import sys
from collections.abc import Awaitable, Callable
from datetime import timedelta
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ops.cli.effects import within
from ops.cli.shared import (
    A_TIME,
    Actor,
    AsJson,
    DataDir,
    Limit,
    Reason,
    Reveal,
    UntilTime,
    Zone,
    at_the_desk,
    with_services,
)
from ops.terminal import print_fields, print_json, print_table
from paystream.errors import OperatorError
from paystream.typed_times import Span, parse_span, parse_zone

if TYPE_CHECKING:
    from paystream.operating.dead_letters import Filter, ListedLetter
    from paystream.operating.desk import Desk, LetterResult
    from paystream.services import Services

    _Action = Callable[[Desk], Awaitable[list[LetterResult]]]

app = typer.Typer(no_args_is_help=True, help="What could not be handled.")

Ids = Annotated[list[str] | None, typer.Argument(help="Letters' ids. Or use a filter.")]
Consumer = Annotated[str | None, typer.Option(help="Filter: who gave up.")]
Matching = Annotated[str | None, typer.Option(help="Filter: the reason holds this text.")]
Since = Annotated[
    str | None, typer.Option("--since", "--from", help=f"Filter: not older than {A_TIME}.")
]
Everything = Annotated[bool, typer.Option("--all", help="Filter: every open letter.")]

_CONTROL = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f]")


class LetterState(StrEnum):
    OPEN = "open"
    REDRIVEN = "redriven"
    DISCARDED = "discarded"
    ALL = "all"


@app.command("list")
def list_(
    consumer: Consumer = None,
    matching: Matching = None,
    since: Since = None,
    until: UntilTime = None,
    timezone: Zone = "UTC",
    state: LetterState = LetterState.OPEN,
    limit: Limit = 1000,
    data_dir: DataDir = None,
    as_json: AsJson = False,
) -> None:
    """List dead letters, oldest first."""
    span = parse_span(since, until, parse_zone(timezone))
    where = _filter(consumer, matching, span, None if state is LetterState.ALL else state.value)
    letters = within(
        limit, with_services(data_dir, lambda services: _find(services, where, limit + 1))
    )
    print_json(letters) if as_json else print_table(letters, empty="No dead letters.")


@app.command()
def show(
    letter_id: str,
    reveal: Reveal = False,
    only_body: Annotated[
        bool, typer.Option("--body", help="Print only the payload, to edit for `redrive --body`.")
    ] = False,
    by: Actor = None,
    reason: Reason = "no reason given",
    data_dir: DataDir = None,
    as_json: AsJson = False,
) -> None:
    """Show one dead letter with its payload. Revealing it goes into the audit log."""
    from paystream.operating import dead_letters as letters

    async def load(desk: "Desk") -> dict[str, Any]:
        await letters.catch_up(desk.services)
        async with desk.services.database.session() as session:
            letter, state = await letters.load_letter(session, letter_id)
        shown = await desk.reveal(letter) if reveal else letters.describe_letter(letter)
        return {"state": state, **shown}

    shown = at_the_desk(data_dir, by, reason, load)
    if only_body:
        # Outside text must not steer a terminal. In JSON, an escape means the same.
        sys.stdout.buffer.write(_CONTROL.sub(_escaped, shown["payload"]).encode() + b"\n")
        sys.stdout.buffer.flush()
    else:
        print_json(shown) if as_json else print_fields(shown)


@app.command()
def redrive(
    ids: Ids = None,
    consumer: Consumer = None,
    matching: Matching = None,
    since: Since = None,
    until: UntilTime = None,
    timezone: Zone = "UTC",
    everything: Everything = False,
    body: Annotated[
        Path | None,
        typer.Option(
            exists=True,
            dir_okay=False,
            help="A corrected body for one webhook. Masks may stay as they are.",
        ),
    ] = None,
    by: Actor = None,
    reason: Reason = "no reason given",
    data_dir: DataDir = None,
    as_json: AsJson = False,
) -> None:
    """Try again: parse a webhook anew, republish a record, or give an effect new attempts."""
    span = parse_span(since, until, parse_zone(timezone))
    selection = _selection(ids, consumer, matching, span, everything)
    corrected = body.read_bytes() if body else None
    results = at_the_desk(
        data_dir, by, reason, _caught_up(lambda desk: desk.redrive(selection, corrected))
    )
    _print_and_exit(results, "redriven", as_json)


@app.command()
def discard(
    reason: Reason,
    ids: Ids = None,
    consumer: Consumer = None,
    matching: Matching = None,
    since: Since = None,
    until: UntilTime = None,
    timezone: Zone = "UTC",
    everything: Everything = False,
    by: Actor = None,
    data_dir: DataDir = None,
    as_json: AsJson = False,
) -> None:
    """Take letters off the list. They stay on record, and can still be redriven by id."""
    span = parse_span(since, until, parse_zone(timezone))
    selection = _selection(ids, consumer, matching, span, everything)
    results = at_the_desk(data_dir, by, reason, _caught_up(lambda desk: desk.discard(selection)))
    _print_and_exit(results, "discarded", as_json)


def _escaped(control: re.Match[str]) -> str:
    return f"\\u{ord(control[0]):04x}"


def _filter(
    consumer: str | None, matching: str | None, span: Span, state: str | None = "open"
) -> "Filter":
    from paystream.operating.dead_letters import Filter

    name = consumer and consumer.lower().removesuffix(".dlq")
    last = span.until - timedelta(microseconds=1) if span.until else None
    return Filter(state, name, matching, span.start, until=last)


def _selection(
    ids: list[str] | None,
    consumer: str | None,
    matching: str | None,
    span: Span,
    everything: bool,
) -> "list[str] | Filter":
    if bool(ids) == any((consumer, matching, span.start, span.until, everything)):
        raise OperatorError(
            "give either ids or a filter (--consumer, --matching, --since, --until, --all)"
        )
    return ids or _filter(consumer, matching, span)


async def _find(services: "Services", where: "Filter", limit: int) -> "list[ListedLetter]":
    from paystream.operating import dead_letters as letters

    await letters.catch_up(services)
    async with services.database.session() as session:
        return await letters.list_letters(session, where, limit)


def _caught_up(action: "_Action") -> "_Action":
    from paystream.operating import dead_letters as letters

    async def run(desk: "Desk") -> "list[LetterResult]":
        await desk.services.pair.refuse_a_stranger()
        await letters.catch_up(desk.services)
        return await action(desk)

    return run


def _print_and_exit(results: "list[LetterResult]", success: str, as_json: bool) -> None:
    print_json(results) if as_json else print_table(results, empty="No dead letter matches.")
    raise typer.Exit(0 if all(row["result"] == success for row in results) else 1)
