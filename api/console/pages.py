"""The pages that only look."""

import asyncio
from typing import Annotated, Literal

from fastapi import Query, Request, Response
from fastapi.responses import RedirectResponse

from api.auth import AppServices
from api.bodies import Before, Name, Text
from api.console.charts import SPANS, charts_of
from api.console.guard import closed_router
from api.console.views import address, render
from api.operating import After
from paystream.errors import SetupError, UnavailableError
from paystream.operating import dead_letters as letters
from paystream.operating import lists
from paystream.operating.receivers import list_receivers
from paystream.operating.refusals import webhooks_not_taken
from paystream.operating.replays import replay_by_id
from paystream.operating.search import MAX_MATCHES, search
from paystream.operating.timeline import timeline
from paystream.status import backlog, consumer_lag
from paystream.totals import totals_by_time
from schemas.topics import READERS

router = closed_router()

PAGE_SIZE = 25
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
    async with services.database.session() as session:
        return render(request, "audit", found=await lists.audit_log(session, after, PAGE_SIZE))
