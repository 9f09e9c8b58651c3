"""Commands that only look: search, show and status."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ops.cli.shared import AsJson, DataDir, with_services
from ops.terminal import heading, notes, print_fields, print_json, print_table
from paystream.moved import moved
from paystream.times import age_of

if TYPE_CHECKING:
    from paystream.operating.lists import DecisionRow, WaitingRow
    from paystream.services import Services
    from paystream.views import Section

app = typer.Typer()


@app.command()
def search(
    text: Annotated[
        list[str], typer.Argument(help="An id, an e-mail address, a phone, a name or an amount.")
    ],
    data_dir: DataDir = None,
    as_json: AsJson = False,
) -> None:
    """List the payments that it could be about. Exits with 1 if there is none."""
    from paystream.operating import search

    async def find(services: "Services") -> list[search.Match]:
        async with services.database.session() as session:
            return await search.search(session, services.settings, " ".join(text))

    rows = [{**it._asdict(), "reference": it.reference} for it in with_services(data_dir, find)]
    print_json(rows) if as_json else print_table(rows, ("reference", "found_by"), "Nothing found.")
    if len(rows) == search.MAX_MATCHES:
        notes.print("There may be more: these are the newest.")
    raise typer.Exit(0 if rows else 1)


@app.command()
def show(
    reference: Annotated[str, typer.Argument(help="Whatever `search` finds one thing by.")],
    data_dir: DataDir = None,
    as_json: AsJson = False,
) -> None:
    """Tell one payment's story: what came, what was sent, and what it waits for."""
    from paystream.operating.stories import find_story

    story = with_services(data_dir, lambda services: find_story(services, reference))
    if as_json:
        print_json(story)
        return
    print_fields(_in_brief({k: v for k, v in story.items() if not isinstance(v, list)}))
    for awaited in story["waiting_for"]:
        print_fields({"waiting_for": awaited})
    for name, rows in story.items():
        if rows and isinstance(rows, list) and name != "waiting_for":
            heading(name.capitalize().replace("_", " "))
            print_table(map(_in_brief, rows))


def _in_brief(fields: dict[str, Any]) -> dict[str, Any]:
    """An effect is shown by its state. `--json` has the rest."""
    return {k: v["state"] if isinstance(v, dict) else v for k, v in fields.items()}


@app.command()
def status(data_dir: DataDir = None, as_json: AsJson = False) -> None:
    """Show consumer lag, open effects, and what waits for a person."""
    from paystream import flows, status

    async def load(services: "Services") -> "tuple[status.Status, dict[str, Section]]":
        return await status.status(services), flows.sections(services.flows)

    found, sections = with_services(data_dir, load)
    if as_json:
        print_json(found)
        return
    heading("Needs an operator")
    print_fields(found["needs_operator"])
    if found["decisions"]:
        heading("The oldest of them")
        print_table(_with_ages(found["decisions"]), ("age", "about", "amount", "id", "reason"))
    if found["waiting"]:
        heading("Payments that wait, nearest deadline first")
        columns = ("age", "entity", "amount", "waits_for", "deadline")
        print_table(_with_ages(found["waiting"]), columns)
    if found["webhooks_not_taken"]:
        heading("Webhooks refused or not acted on, in the last day")
        print_table(found["webhooks_not_taken"])
    heading("Records not yet read")
    print_fields(found["lag"] | {"outbox": found["outbox"]})
    for key, section in sections.items():
        if (content := found.get(key)) != []:
            heading(section.title)
            if isinstance(content, list):
                print_table(content)
            elif isinstance(content, dict):
                print_fields(content or {"none": 0})
    heading("Open effects")
    print_table(found["effects"])


def _with_ages(rows: "Sequence[DecisionRow | WaitingRow]") -> list[dict[str, object]]:
    from paystream.money import in_words

    return [
        {
            **row,
            "age": age_of(row["since"]),
            "amount": in_words(row["amount_minor"], row["currency"]),
        }
        for row in rows
    ]


__getattr__ = moved(__name__, "ops.cli.tail", "tail")
