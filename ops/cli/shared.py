"""The options and the set-up that commands share."""

import getpass
import os
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TypeVar

import typer
import uvloop

from ops.local import data_folder
from paystream.effects.model import Decision
from paystream.logs import configure_logs
from paystream.settings import Settings, load_settings

if TYPE_CHECKING:
    from paystream.operating.desk import Desk
    from paystream.services import Services

T = TypeVar("T")

DATA_DIR_VARIABLE = "PAYSTREAM_DATA_DIR"

DataDir = Annotated[
    Path | None,
    typer.Option(
        envvar=DATA_DIR_VARIABLE, help="The folder of `paystream dev`. Default: .paystream"
    ),
]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]
Limit = Annotated[int, typer.Option(min=1, max=10**9, help="List at most this many.")]
Reveal = Annotated[bool, typer.Option("--reveal", help="Show card and personal data.")]
Actor = Annotated[str | None, typer.Option("--by", help="Who decides. Default: your login name.")]
Reason = Annotated[str, typer.Option(help="Why. It is kept in the journal.")]
A_TIME = "a time: 2026-03-02T12:00, 10:05, yesterday, or 1h for an hour ago"
From = Annotated[
    str, typer.Option("--from", help=f"earliest, an offset for every partition, or {A_TIME}.")
]
Until = Annotated[str, typer.Option(help="Stop just before this offset or time.")]
FromTime = Annotated[str | None, typer.Option("--from", help=f"Begin at {A_TIME}.")]
UntilTime = Annotated[str | None, typer.Option("--until", help="Stop just before this time.")]
Zone = Annotated[
    str, typer.Option("--timezone", help="Of times that name none, such as Africa/Nairobi.")
]


def settings_for(data_dir: Path | None, log_level: str = "ERROR") -> Settings:
    settings = load_settings(data_folder.settings_with(data_dir or data_folder.DEFAULT))
    configure_logs("cli", log_level)
    return settings


def with_services(
    data_dir: Path | None, action: "Callable[[Services], Awaitable[T]]", log_level: str = "ERROR"
) -> T:
    from paystream.services import Services

    async def run() -> T:
        async with Services(settings_for(data_dir, log_level)) as services:
            return await action(services)

    return uvloop.run(run())


def at_the_desk(
    data_dir: Path | None, actor: str | None, reason: str, action: "Callable[[Desk], Awaitable[T]]"
) -> T:
    from paystream.operating.desk import Desk

    decided = decision(actor, reason)
    return with_services(data_dir, lambda services: action(Desk(services, decided)))


def decision(actor: str | None, reason: str) -> Decision:
    if actor is None:
        try:
            actor = getpass.getuser()
        except (KeyError, OSError):
            actor = f"uid {os.getuid()}"
    return Decision(actor, reason)
