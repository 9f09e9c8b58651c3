"""The pages that only look."""

import asyncio
from dataclasses import replace
from typing import Annotated, Literal

from fastapi import Query, Request, Response
from fastapi.responses import RedirectResponse

from api.auth import AppServices
from api.bodies import After, Before, Name, Text
from api.console.charts import SPANS, charts_of
from api.console.guard import closed_router
from api.console.mending import mending_page
from api.console.selections import which_of
from api.console.views import address, render
from api.downloads import download
from paystream.effects.operator import count_effects
from paystream.effects.rulings import MAX_RULINGS
from paystream.errors import BadTimeError, SetupError, UnavailableError
from paystream.operating import dead_letters as letters
from paystream.operating import lists
from paystream.operating.audit import audit_filter, audit_log
from paystream.operating.calls import list_calls
from paystream.operating.paging import Page
from paystream.operating.receivers import list_receivers
from paystream.operating.refusals import webhooks_not_taken
from paystream.operating.replays import replay_by_id
from paystream.operating.restore import last_restore
from paystream.operating.search import MAX_MATCHES, search
from paystream.operating.timeline import timeline
from paystream.operating.unknowns import sheet_of
from paystream.status import backlog, consumer_lag
from paystream.totals import totals_by_time
from paystream.typed_times import parse_span, parse_zone
from schemas.topics import READERS

router = closed_router()

PAGE_SIZE = 25
CALLS_A_PAGE = 50
_KAFKA_SECONDS = 4


@router.get("")
async def overview(
    request: Request, services: AppServices, span: Literal["hour", "day", "month"] = "hour"
) -> Response:
    async with services.database.session() as session:
        totals = await totals_by_time(session, SPANS[span].step, SPANS[span].steps)
        waiting = await lists.needing_a_person(session, limit=5, flows=services.flows)
        counts, receivers = await backlog(session, services.flows), await list_receivers(session)
        payments = await lists.waiting_payments(session, 10)
        not_taken = await webhooks_not_taken(session)
    try:
        lag = await asyncio.wait_for(asyncio.to_thread(consumer_lag, services), _KAFKA_SECONDS)
    except (SetupError, UnavailableError, TimeoutError):
        lag = None
    return render(
        request,
        "overview",
        span=span,
        spans=SPANS,
        charts=charts_of(totals, SPANS[span], services.flows),
        waiting=waiting,
        payments=payments,
        not_taken=not_taken,
        counts=counts,
        receivers=receivers,
        lag=lag,
    )


@router.get("/search")
async def find(request: Request, services: AppServices, q: str = "") -> Response:
    async with services.database.session() as session:
        found = await search(session, services.settings, q)
    if len(found) == 1:
        return RedirectResponse(address("/timeline", reference=found[0].reference), 303)
    status = 200 if found else 404
    return render(request, "search", status, q=q[:200], found=found, most=MAX_MATCHES)


@router.get("/timeline")
async def show_timeline(request: Request, services: AppServices, reference: str) -> Response:
    return render(request, "timeline", story=await timeline(services, reference))


@router.get("/decisions")
async def decisions(
    request: Request, services: AppServices, kind: Name | None = None, after: After = None
) -> Response:
    async with services.database.session() as session:
        kinds = [kind] if kind else lists.KINDS
        found = await lists.needing_a_person(session, kinds, after, PAGE_SIZE, flows=services.flows)
    return render(request, "decisions", found=found, kind=kind)


@router.get("/unknowns")
async def unknowns(request: Request, services: AppServices, after: Before = None) -> Response:
    which = which_of(request.query_params)
    async with services.database.session() as session:
        shown_at, restore = await session.value("SELECT now()"), await last_restore(session)
        total = await count_effects(session, which)
        planned = await count_effects(session, replace(which, needs_person=False))
        rows = await list_calls(session, which, CALLS_A_PAGE + 1, after or 0, services.flows)
    following = str(rows[CALLS_A_PAGE - 1]["seq"]) if len(rows) > CALLS_A_PAGE else None
    found = Page(rows[:CALLS_A_PAGE], following)
    return render(
        request,
        "unknowns",
        found=found,
        total=total,
        planned=planned,
        most=MAX_RULINGS,
        which=which,
        restore=restore,
        shown_at=shown_at.isoformat(),
    )


@router.get("/unknowns.csv")
async def unknowns_sheet(request: Request, services: AppServices) -> Response:
    return download("calls", await sheet_of(services, which_of(request.query_params)))


@router.get("/mend")
async def mend(request: Request, services: AppServices, letter: Name) -> Response:
    return await mending_page(request, services, letter)


@router.get("/dead-letters")
async def dead_letters(
    request: Request,
    services: AppServices,
    consumer: Name | None = None,
    cause: Annotated[str | None, Query(max_length=500, pattern="^[^\\x00]*$")] = None,
    after: After = None,
) -> Response:
    async with services.database.session() as session:
        if consumer is None:
            return render(
                request, "causes", found=await letters.list_causes(session, after, PAGE_SIZE)
            )
        where = letters.Filter(consumer=consumer, cause=cause)
        found = await letters.page_of_letters(session, where, after, PAGE_SIZE)
    return render(request, "letters", found=found, consumer=consumer, cause=cause)


@router.get("/replay")
async def replay(request: Request, services: AppServices, job: Text | None = None) -> Response:
    async with services.database.session() as session:
        asked = await replay_by_id(session, job) if job else None
    return render(request, "replay", consumers=list(READERS), job=asked)


@router.get("/audit")
async def audit(request: Request, services: AppServices, after: Before = None) -> Response:
    fields = ("person", "thing", "from", "until", "timezone")
    typed = {name: request.query_params.get(name, "")[:600] or None for name in fields}
    try:
        span = parse_span(typed["from"], typed["until"], parse_zone(typed["timezone"]))
    except BadTimeError as error:
        return render(request, "audit", 400, typed=typed, found=None, problem=str(error))
    async with services.database.session() as session:
        where = await audit_filter(
            session, services.settings, typed["person"], typed["thing"], span
        )
        found = await audit_log(session, after, PAGE_SIZE, where)
    return render(request, "audit", typed=typed, found=found)
