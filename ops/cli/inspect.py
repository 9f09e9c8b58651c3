"""Commands that only look: show, status and tail."""

from collections.abc import Sequence
from contextlib import suppress
from itertools import islice
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ops.cli.shared import AsJson, DataDir, From, Reveal, settings_for, with_services
from ops.terminal import cell, heading, output, print_fields, print_json, print_table
from paystream.errors import NotFoundError
from paystream.kafka.positions import parse_start
from paystream.times import age_of
from schemas.topics import TOPICS

if TYPE_CHECKING:
    from paystream.kafka.record import Record
    from paystream.operating.lists import DecisionRow, WaitingRow
    from paystream.services import Services
    from paystream.views import Section
    from schemas.codec import Codec

app = typer.Typer()


@app.command()
def show(
    reference: Annotated[str, typer.Argument(help="Any id: ours, or a provider's.")],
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


@app.command()
def tail(
    topics: Annotated[list[str], typer.Argument(help=f"Any of: {', '.join(TOPICS)}.")],
    start: From = "earliest",
    follow: Annotated[bool, typer.Option("--follow", "-f", help="Wait for more.")] = False,
    limit: Annotated[int | None, typer.Option(min=1, help="Stop after this many.")] = None,
    reveal: Reveal = False,
    data_dir: DataDir = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print a JSON object a line.")] = False,
) -> None:
    """Print the decoded records of topics."""
    from paystream.kafka.reader import read_log
    from paystream.kafka.registry import open_codec

    settings = settings_for(data_dir)
    names = [name.removeprefix(settings.kafka_topic_prefix) for name in topics]
    if unknown := [name for name in names if name not in TOPICS]:
        raise NotFoundError(f"there is no topic {unknown[0]!r}; there are: {', '.join(TOPICS)}")
    codec = open_codec(settings)
    wanted = [TOPICS[name] for name in dict.fromkeys(names)]
    with suppress(KeyboardInterrupt):
        for record in islice(read_log(settings, wanted, parse_start(start), follow=follow), limit):
            shown = _decoded(record, codec, reveal)
            if as_json:
                print_json(shown, indent=-1)
            else:
                content = shown.get("error") or shown["value"] or "(deleted)"
                output.print(cell(f"{record.position} {shown['key']} {content}"), soft_wrap=True)


def _decoded(record: "Record", codec: "Codec", reveal: bool) -> dict[str, Any]:
    from paystream.privacy import readable
    from schemas.codec import UndecodableError

    shown: dict[str, Any] = {
        "topic": record.topic.name,
        "partition": record.partition,
        "offset": record.offset,
        "key": record.key and record.key.decode(errors="backslashreplace"),
        "value": None,
    }
    try:
        if not record.is_tombstone:
            shown["value"] = readable(
                codec.decode(record.topic.record, record.value), reveal=reveal
            )
    except UndecodableError as error:
        shown["error"] = str(error)
    return shown
