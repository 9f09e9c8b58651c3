"""What the console and the command line do, for scripts."""

from typing import Annotated, Any, Literal

from fastapi import Query, Response
from pydantic import Field

from api.auth import AppServices
from api.bodies import Before, Body, ExactResponse, Limit, Name, Text, guarded_router
from paystream.dead_letters import operator as letters
from paystream.effects import operator as effects
from paystream.effects.model import Decision, State
from paystream.errors import UnusableError
from paystream.operating import lists, receivers
from paystream.operating.desk import Desk, Selection
from paystream.operating.paging import Page
from paystream.operating.replays import replay_by_id
from paystream.operating.search import search
from paystream.operating.timeline import timeline
from paystream.services import Services
from paystream.status import status

router = guarded_router("operating", "/v1")

MAX_BULK = 500

After = Annotated[str | None, Query(max_length=1000, description="`next` of the last page.")]
Reference = Annotated[str, Query(min_length=1, max_length=600)]


class Decided(Body):
    operator: Name = Field(description="Who decides. It goes into the audit log.")
    reason: Text

    def desk(self, services: Services) -> Desk:
        return Desk(services, Decision(self.operator, self.reason))


class AboutEffect(Decided):
    key: Text


class Resolution(AboutEffect):
    happened: bool
    result: Name | None = Field(None, description="The receiver's id for what it made.")
    sends: int | None = Field(
        None, description="As the effect was listed. It is needed to have it sent again."
    )


class Choice(Decided):
    choice: Name


class Letters(Decided):
    ids: list[Name] = Field([], max_length=MAX_BULK)
    consumer: Name | None = None
    cause: Text | None = Field(None, description="With a consumer: as /causes gives it.")

    def selection(self) -> Selection:
        if bool(self.ids) == bool(self.consumer):
            raise UnusableError("give either ids, or a consumer")
        return self.ids or letters.Filter(consumer=self.consumer, cause=self.cause)


class Replay(Decided):
    consumer: Name
    start: Name = Field("earliest", description="Or an offset, or an ISO 8601 time.")
    cart: Name | None = None
    dry_run: bool


@router.get("/status")
async def get_status(services: AppServices) -> Response:
    return ExactResponse(await status(services))


@router.get("/search")
async def find(q: Reference, services: AppServices) -> Response:
    async with services.database.session() as session:
        found = await search(session, services.settings, q)
    return ExactResponse([it._asdict() | {"reference": it.reference} for it in found])


@router.get("/timeline")
async def get_timeline(reference: Reference, services: AppServices) -> Response:
    """409 if the reference names several things."""
    return ExactResponse(await timeline(services, reference))


@router.get("/decisions")
async def get_decisions(
    services: AppServices, kind: Name | None = None, after: After = None, limit: Limit = 100
) -> Response:
    """What needs a person, oldest first. The kinds are unknown, review, held and letter."""
    async with services.database.session() as session:
        return _page(
            await lists.needing_a_person(session, [kind] if kind else lists.KINDS, after, limit)
        )


@router.get("/effects")
async def get_effects(
    services: AppServices,
    state: State | None = None,
    receiver: Name | None = None,
    after: Before = None,
    limit: Limit = 100,
) -> Response:
    """By default the open ones, oldest first."""
    states = [state] if state else effects.OPEN_STATES
    async with services.database.session() as session:
        rows = await effects.list_effects(session, states, receiver, limit, after or 0)
    return _page(Page(rows, str(rows[-1]["seq"]) if len(rows) == limit else None))


@router.post("/effects/resolve")
async def resolve_effect(body: Resolution, services: AppServices) -> dict[str, str]:
    """If it did not happen, it is sent again. 409 if it has been sent since it was listed."""
    if not body.happened and body.sends is None:
        raise UnusableError("sends: give it, so that a repeat of this request sends nothing")
    effect = await body.desk(services).resolve(body.key, body.happened, body.result, body.sends)
    return {"key": effect.key, "state": effect.state}


@router.post("/effects/cancel")
async def cancel_effect(body: AboutEffect, services: AppServices) -> dict[str, str]:
    await body.desk(services).cancel(body.key)
    return {"key": body.key, "state": "cancelled"}


@router.post("/reviews/{review_id}/decide")
async def decide_review(review_id: Name, body: Choice, services: AppServices) -> dict[str, str]:
    await body.desk(services).decide(review_id, body.choice.lower())
    return {"id": review_id, "choice": body.choice.lower()}


@router.get("/dead-letters")
async def get_letters(
    services: AppServices,
    consumer: Name | None = None,
    cause: Text | None = None,
    after: After = None,
    limit: Limit = 100,
) -> Response:
    """The open ones, oldest first. `/v1/timeline?reference=letter:ID` shows one, masked."""
    async with services.database.session() as session:
        where = letters.Filter(consumer=consumer, cause=cause)
        return _page(await letters.page_of_letters(session, where, after, limit))


@router.get("/dead-letters/causes")
async def get_causes(services: AppServices, after: After = None, limit: Limit = 100) -> Response:
    async with services.database.session() as session:
        return _page(await letters.list_causes(session, after, limit))


@router.post("/dead-letters/{action}")
async def act_on_letters(
    action: Literal["redrive", "discard"], body: Letters, services: AppServices
) -> list[dict[str, str]]:
    """At most 500 a call, oldest first. Each has its own result."""
    act = body.desk(services).redrive if action == "redrive" else body.desk(services).discard
    return await act(body.selection(), limit=MAX_BULK)


@router.get("/receivers")
async def get_receivers(services: AppServices) -> Response:
    async with services.database.session() as session:
        return ExactResponse(await receivers.list_receivers(session))


@router.post("/receivers/{name}/{action}")
async def pause_or_resume(
    name: Name, action: Literal["pause", "resume"], body: Decided, services: AppServices
) -> dict[str, Any]:
    is_paused = action == "pause"
    return {"receivers": await body.desk(services).set_paused(name, is_paused), "paused": is_paused}


@router.post("/replays", status_code=202)
async def ask_for_replay(body: Replay, services: AppServices) -> dict[str, str]:
    """A sinks process runs it. Read it by its id until its state is done."""
    desk = body.desk(services)
    return {"id": await desk.ask_for_replay(body.consumer, body.start, body.cart, body.dry_run)}


@router.get("/replays/{replay_id}")
async def get_replay(replay_id: Name, services: AppServices) -> Response:
    async with services.database.session() as session:
        return ExactResponse(await replay_by_id(session, replay_id))


@router.get("/audit")
async def get_audit(services: AppServices, before: Before = None, limit: Limit = 100) -> Response:
    async with services.database.session() as session:
        return _page(await lists.audit_log(session, before, limit))


def _page(page: Page) -> Response:
    return ExactResponse(page._asdict())
