"""The forms. Each hands its fields to the desk, and goes back with a line on what happened."""

import re
from collections import Counter
from collections.abc import Awaitable, Callable, Mapping
from typing import Any

from fastapi import Request, Response
from fastapi.responses import RedirectResponse
from starlette.datastructures import MultiDict

from api.auth import AppServices
from api.console import selections, sessions
from api.console.guard import SIGN_IN, Form, closed_router, go_back, way_back
from api.console.mending import mending_page
from api.console.views import address, render
from api.operating import MAX_BULK
from paystream.effects.model import Decision
from paystream.effects.rulings import BadRowsError
from paystream.errors import OperatorError, UnusableError
from paystream.operating.dead_letters import Filter
from paystream.operating.desk import Desk, Selection
from paystream.operating.replays import replay_by_id
from paystream.services import Services
from paystream.typed_times import parse_time

router = closed_router()

_Action = Callable[[Desk, MultiDict], Awaitable[str]]


def _form_at(path: str) -> Callable[[_Action], None]:
    def register(action: _Action) -> None:
        @router.post(path)
        async def submit(request: Request, form: Form, services: AppServices) -> Response:
            try:
                notice = await action(_desk(request, form, services), form)
            except (OperatorError, UnusableError) as error:
                notice = f"Nothing was changed this time: {error}"
            async with services.database.session() as session:
                await sessions.set_notice(session, request.state.visitor, notice)
            return go_back(form)

    return register


@_form_at("/decide")
async def decide(desk: Desk, form: MultiDict) -> str:
    subject, choice = form.get("id", ""), form.get("choice", "")
    match form.get("kind"), choice:
        case "unknown", "done" | "not done":
            if not re.fullmatch("[0-9]{1,9}", sends := form.get("sends", "")):
                raise OperatorError("the form is out of date")
            result = form.get("result", "").strip() or None
            await desk.resolve(subject, choice == "done", result, int(sends))
        case "review", _:
            await desk.decide(subject, choice)
        case "held", "completed" | "refunded":
            await desk.settle_held(subject, choice)
        case "letter", _:
            return await _move_letters(desk, choice, [subject])
        case _:
            raise OperatorError("choose what to do")
    return f"Decided: {choice}."


@router.post("/unknowns/preview")
async def preview_many(request: Request, form: Form, services: AppServices) -> Response:
    desk = Desk(services, Decision(request.state.visitor.name, "a preview"))
    back = way_back(form)
    try:
        plan = await selections.plan_of(services, form, request.state.upload)
        batch = await plan.carry_out(desk, dry_run=True)
    except (OperatorError, UnusableError) as error:
        problems = error.problems if isinstance(error, BadRowsError) else [str(error)]
        return render(request, "batch", 400, batch=None, problems=problems, back=back)
    return render(request, "batch", batch=batch, plan=plan.only_for(batch).as_field(), back=back)


@_form_at("/unknowns/apply")
async def apply_many(desk: Desk, form: MultiDict) -> str:
    batch = await selections.Plan.in_field(form.get("plan", "")).carry_out(desk, dry_run=False)
    return f"{'Applied' if batch['changed'] else 'Nothing was changed'}: {batch['summary']}."


@router.post("/mend")
async def mend(request: Request, form: Form, services: AppServices) -> Response:
    """A refusal keeps what was typed."""
    letter, body = form.get("letter", ""), form.get("body", "")
    try:
        await _desk(request, form, services).mend(letter, body.encode())
    except OperatorError as error:
        return await mending_page(request, services, letter, body, str(error))
    async with services.database.session() as session:
        await sessions.set_notice(session, request.state.visitor, "Mended and redriven.")
    return RedirectResponse(address("/timeline", reference=f"letter:{letter}"), 303)


@_form_at("/dead-letters")
async def move_letters(desk: Desk, form: MultiDict) -> str:
    selection: Selection = form.getlist("id")
    if "until" in form:  # a whole cause, less what has come since the page was shown
        until = parse_time(form["until"])
        selection = Filter(
            consumer=form.get("consumer", ""), cause=form.get("cause", ""), until=until
        )
    return await _move_letters(desk, form.get("choice", ""), selection)


@_form_at("/receivers")
async def pause_or_resume(desk: Desk, form: MultiDict) -> str:
    if form.get("choice") not in ("pause", "resume"):
        raise OperatorError("choose what to do")
    names = await desk.set_paused(form.get("name", ""), form["choice"] == "pause")
    return f"{form['choice'].capitalize()}d: {', '.join(names)}."


@router.post("/replay")
async def replay(request: Request, form: Form, services: AppServices) -> Response:
    """A real replay is asked for only by way of its finished preview, and once for each."""
    asked: Mapping[str, Any] = form
    is_preview = "previewed" not in form
    if not is_preview:
        async with services.database.session() as session:
            asked = await replay_by_id(session, form["previewed"])
        if "report" not in asked:
            raise OperatorError("its preview has not finished")
    where = asked.get("consumer", ""), asked.get("start", "earliest"), asked.get("cart")
    desk = _desk(request, form, services)
    job = await desk.ask_for_replay(*where, dry_run=is_preview, preview_id=form.get("previewed"))
    return RedirectResponse(address("/replay", job=job), 303)


@router.post("/sign-out")
async def sign_out(request: Request, services: AppServices) -> Response:
    async with services.database.session() as session:
        await sessions.sign_out(session, request.state.visitor)
    return RedirectResponse(SIGN_IN, 303)


def _desk(request: Request, form: MultiDict, services: Services) -> Desk:
    return Desk(services, Decision(request.state.visitor.name, form.get("reason", "")))


async def _move_letters(desk: Desk, choice: str, selection: Selection) -> str:
    if choice not in ("redrive", "discard"):
        raise OperatorError("choose what to do")
    results = await (desk.redrive if choice == "redrive" else desk.discard)(
        selection, limit=MAX_BULK
    )
    if not results:
        raise OperatorError("no letter was selected")
    counts = Counter(moved["result"] for moved in results)
    moved = counts.pop("redriven", 0) + counts.pop("discarded", 0)
    said = f"{'Redriven' if choice == 'redrive' else 'Discarded'}: {moved}."
    if counts:
        said += f" Left as they were: {counts.total()}. The first: {next(iter(counts))}."
    return said
