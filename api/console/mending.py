"""The page on which a dead letter's body is corrected. It never shows a private value."""

from contextlib import suppress

import msgspec
from fastapi import Request, Response

from api.console.views import render
from paystream.errors import OperatorError
from paystream.operating.dead_letters import describe_letter, load_letter
from paystream.services import Services


async def mending_page(
    request: Request,
    services: Services,
    letter_id: str,
    typed: str | None = None,
    problem: str | None = None,
) -> Response:
    async with services.database.session() as session:
        letter, state = await load_letter(session, letter_id)
    if letter.route is None:
        raise OperatorError("only a webhook's body can be replaced: redrive or discard this letter")
    if state == "redriven":
        raise OperatorError(f"{letter_id} is already redriven")
    shown = describe_letter(letter)
    body = shown["payload"]
    with suppress(msgspec.DecodeError, RecursionError):
        body = msgspec.json.format(body)
    status = 400 if problem else 200
    return render(request, "mend", status, letter=shown, body=typed or body, problem=problem)
