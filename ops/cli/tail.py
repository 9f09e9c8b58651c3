"""`paystream tail`."""

from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ops.cli.shared import DataDir, From, Reveal, Until, Zone, settings_for, with_services
from ops.terminal import cell, notes, output, print_json
from paystream.errors import NotFoundError, OperatorError
from paystream.kafka.positions import parse_start
from paystream.settings import Settings
from paystream.typed_times import parse_zone
from schemas.events import Event
from schemas.topics import TOPICS

if TYPE_CHECKING:
    from paystream.kafka.record import Record
    from paystream.services import Services
    from schemas.codec import Codec

app = typer.Typer()

_Show = Callable[[Event, bytes | None], dict[str, Any]]


@app.command()
def tail(
    topics: Annotated[list[str], typer.Argument(help=f"Any of: {', '.join(TOPICS)}.")],
    start: From = "earliest",
    follow: Annotated[bool, typer.Option("--follow", "-f", help="Wait for more.")] = False,
    limit: Annotated[int | None, typer.Option(min=1, help="Stop after this many.")] = None,
    reveal: Reveal = False,
    data_dir: DataDir = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print a JSON object a line.")] = False,
    until: Until = "latest",
    timezone: Zone = "UTC",
) -> None:
    """Print the decoded records of topics."""
    from paystream.kafka.admin import Admin
    from paystream.kafka.reader import find_stretch, read_stretch
    from paystream.kafka.registry import open_codec

    first, last = (parse_start(text, parse_zone(timezone)) for text in (start, until))
    if follow and last != "latest":
        raise OperatorError("--follow has no end: leave it out, or leave out --until")
    if isinstance(first, datetime) and isinstance(last, datetime) and last <= first:
        raise OperatorError(
            f"--until must come after --from, which is {cell(first.astimezone(UTC))}"
        )
    settings = settings_for(data_dir)
    names = [name.removeprefix(settings.kafka_topic_prefix) for name in topics]
    if unknown := [name for name in names if name not in TOPICS]:
        raise NotFoundError(f"there is no topic {unknown[0]!r}; there are: {', '.join(TOPICS)}")
    codec, show = open_codec(settings), _showing(settings, data_dir, reveal)
    wanted = [TOPICS[name] for name in dict.fromkeys(names)]
    stretch = find_stretch(Admin(settings), wanted, first, last, is_typed=not follow)
    with suppress(KeyboardInterrupt):
        for record in islice(read_stretch(settings, stretch, follow=follow), limit):
            shown = _decoded(record, codec, show)
            if as_json:
                print_json(shown, indent=-1)
            else:
                content = shown.get("error") or shown["value"] or "(deleted)"
                output.print(cell(f"{record.position} {shown['key']} {content}"), soft_wrap=True)


def _showing(settings: Settings, data_dir: Path | None, reveal: bool) -> _Show:
    from paystream.privacy import readable

    if reveal and not settings.database_url:
        notes.print(
            "Without DATABASE_URL, what has been erased cannot be left out.", style="yellow"
        )
    if not (reveal and settings.database_url):
        return lambda event, _key: readable(event, reveal=reveal)
    from paystream.operating.erased_records import Erasures, erased_references

    async def load(services: "Services") -> set[str]:
        async with services.database.session() as session:
            return await erased_references(session)

    erasures = Erasures(lambda: with_services(data_dir, load))
    return lambda event, key: readable(erasures.applied_to(event, key), reveal=True)


def _decoded(record: "Record", codec: "Codec", show: _Show) -> dict[str, Any]:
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
            shown["value"] = show(codec.decode(record.topic.record, record.value), record.key)
    except UndecodableError as error:
        shown["error"] = str(error)
    return shown
