"""What the console and the command line do, for scripts."""

from typing import Annotated, Any, Generic, Literal, TypedDict

from fastapi import Query, Response
from pydantic import Field

from api.auth import AppServices
from api.bodies import After, Before, Body, ExactResponse, Limit, Name, Text, guarded_router
from api.downloads import download, json_or_csv
from api.openapi import OF_AN_ACTION, answers
from paystream.effects import operator as effects
from paystream.effects.model import Decision, State
from paystream.effects.rulings import MAX_RULINGS, Ruling
from paystream.errors import UnusableError
from paystream.operating import audit, call_sheets, lists, receivers
from paystream.operating import dead_letters as letters
from paystream.operating.calls import ListedCall, list_calls
from paystream.operating.desk import Desk, LetterResult, Selection
from paystream.operating.paging import Page, Row
from paystream.operating.replays import ReplayRow, replay_by_id
from paystream.operating.restore import last_restore
from paystream.operating.search import search
from paystream.operating.timeline import Timeline, timeline
from paystream.operating.unknowns import Batch, sheet_of
from paystream.services import Services
from paystream.status import Status, status
from paystream.typed_times import parse_span, parse_zone

router = guarded_router("operating", "/v1")

MAX_BULK = 500

Reference = Annotated[str, Query(min_length=1, max_length=600)]
Key = Annotated[str, Field(min_length=1, max_length=1000)]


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


class OneOfMany(Body):
    key: Key
    sends: int = Field(description="As the effect was listed.")
    happened: bool
    result: Name | None = None
    restore: Name | None = Field(None, description="As the list gave it, after a restore.")


class Resolutions(Decided):
    decisions: list[OneOfMany] = Field([], max_length=MAX_RULINGS)
    csv: str | None = Field(None, description="Or the text of the CSV list, filled in.")
    dry_run: bool

    def rulings(self) -> list[Ruling]:
        if bool(self.decisions) == bool(self.csv):
            raise UnusableError("give either decisions, or csv")
        if self.csv:
            return call_sheets.read_sheet(self.csv.encode())
        return [Ruling(**decided.model_dump()) for decided in self.decisions]


class Lookups(Decided):
    keys: list[Key] = Field([], max_length=MAX_RULINGS)
    receiver: Name | None = None
    kind: Name | None = None
    matching: Text | None = None
    all: bool = Field(False, description="Every unknown outcome.")
    dry_run: bool = False

    def selection(self) -> list[str] | effects.Which:
        if bool(self.keys) == any((self.receiver, self.kind, self.matching, self.all)):
            raise UnusableError("give either keys, or a filter: receiver, kind, matching or all")
        narrowed = self.receiver, self.kind, self.matching
        return self.keys or effects.Which(["unknown"], *narrowed)


class Mended(Decided):
    body: str = Field(min_length=1, description="The webhook's text. Masks may stay as they are.")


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


class Paged(TypedDict, Generic[Row]):
    rows: list[Row]
    next: str | None


class PagedCalls(Paged[ListedCall]):
    """`restore` names the newest restore of the database. Give it back with `not done`."""

    restore: str | None


class Found(TypedDict):
    kind: str
    id: str
    found_by: str
    reference: str


class EffectState(TypedDict):
    key: str
    state: State


class DecidedReview(TypedDict):
    id: str
    choice: str


class Pause(TypedDict):
    receivers: list[str]
    paused: bool


class AskedReplay(TypedDict):
    id: str


@router.get("/status", responses=answers({200: Status}))
async def get_status(services: AppServices) -> Response:
    return ExactResponse(await status(services))


@router.get("/search", responses=answers({200: list[Found]}))
async def find(q: Reference, services: AppServices) -> Response:
    async with services.database.session() as session:
        found = await search(session, services.settings, q)
    return ExactResponse([match._asdict() | {"reference": match.reference} for match in found])


@router.get("/timeline", responses=answers({200: Timeline}, 404, 409))
async def get_timeline(reference: Reference, services: AppServices) -> Response:
    """409 if the reference names several things."""
    return ExactResponse(await timeline(services, reference))


@router.get("/decisions", responses=answers({200: Paged[lists.DecisionRow]}))
async def get_decisions(
    services: AppServices, kind: Name | None = None, after: After = None, limit: Limit = 100
) -> Response:
    """What needs a person, oldest first. Kinds: unknown, review, held, letter and stalled."""
    async with services.database.session() as session:
        kinds, flows = [kind] if kind else lists.KINDS, services.flows
        return _page(await lists.needing_a_person(session, kinds, after, limit, flows=flows))


@router.get("/effects", responses=json_or_csv(PagedCalls))
async def get_effects(
    services: AppServices,
    state: State | None = None,
    receiver: Name | None = None,
    after: Before = None,
    limit: Limit = 100,
    kind: Name | None = None,
    matching: Text | None = None,
    needs_person: bool | None = None,
    form: Annotated[Literal["json", "csv"], Query(alias="format")] = "json",
) -> Response:
    """By default the open ones, oldest first. As CSV it is one file, with no pages."""
    states = [state] if state else effects.OPEN_STATES
    which = effects.Which(states, receiver, kind, matching, needs_person)
    if form == "csv":
        return download("calls", await sheet_of(services, which))
    async with services.database.session() as session:
        restore = await last_restore(session)
        rows = await list_calls(session, which, limit, after or 0, services.flows)
    following = str(rows[-1]["seq"]) if len(rows) == limit else None
    return ExactResponse(PagedCalls(rows=rows, next=following, restore=restore))


@router.post("/effects/resolve", responses=answers({200: EffectState}, *OF_AN_ACTION))
async def resolve_effect(body: Resolution, services: AppServices) -> Response:
    """If it did not happen, it is sent again. 409 if it has been sent since it was listed."""
    if not body.happened and body.sends is None:
        raise UnusableError("sends: give it, so that a repeat of this request sends nothing")
    effect = await body.desk(services).resolve(body.key, body.happened, body.result, body.sends)
    return ExactResponse(EffectState(key=effect.key, state=effect.state))


@router.post("/effects/decide", responses=answers({200: Batch}, *OF_AN_ACTION))
async def resolve_many(body: Resolutions, services: AppServices) -> Response:
    """All or none, as one audit entry. 409 names the rows that are bad or out of date."""
    desk = body.desk(services)
    return ExactResponse(await desk.resolve_many(body.rulings(), dry_run=body.dry_run))


@router.post("/effects/look-up", responses=answers({200: Batch}, *OF_AN_ACTION))
async def look_up_again(body: Lookups, services: AppServices) -> Response:
    """It never sends. A filter takes the oldest 1,000."""
    desk = body.desk(services)
    return ExactResponse(await desk.look_up_again(body.selection(), dry_run=body.dry_run))


@router.post("/effects/cancel", responses=answers({200: EffectState}, *OF_AN_ACTION))
async def cancel_effect(body: AboutEffect, services: AppServices) -> Response:
    await body.desk(services).cancel(body.key)
    return ExactResponse(EffectState(key=body.key, state="cancelled"))


@router.post("/reviews/{review_id}/decide", responses=answers({200: DecidedReview}, *OF_AN_ACTION))
async def decide_review(review_id: Name, body: Choice, services: AppServices) -> Response:
    await body.desk(services).decide(review_id, body.choice.lower())
    return ExactResponse(DecidedReview(id=review_id, choice=body.choice.lower()))


@router.get("/dead-letters", responses=answers({200: Paged[letters.ListedLetter]}))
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


@router.get("/dead-letters/causes", responses=answers({200: Paged[letters.CauseRow]}))
async def get_causes(services: AppServices, after: After = None, limit: Limit = 100) -> Response:
    async with services.database.session() as session:
        return _page(await letters.list_causes(session, after, limit))


@router.post("/dead-letters/{action}", responses=answers({200: list[LetterResult]}, 409))
async def act_on_letters(
    action: Literal["redrive", "discard"], body: Letters, services: AppServices
) -> Response:
    """At most 500 a call, oldest first. Each has its own result."""
    act = body.desk(services).redrive if action == "redrive" else body.desk(services).discard
    return ExactResponse(await act(body.selection(), limit=MAX_BULK))


@router.post("/dead-letters/{letter_id}/mend", responses=answers({200: LetterResult}, 409))
async def mend_letter(letter_id: Name, body: Mended, services: AppServices) -> Response:
    """Redrive a webhook with a corrected body. 409 says why it is still unusable."""
    await body.desk(services).mend(letter_id, body.body.encode())
    return ExactResponse(LetterResult(id=letter_id, result="redriven"))


@router.get("/receivers", responses=answers({200: list[receivers.ReceiverRow]}))
async def get_receivers(services: AppServices) -> Response:
    async with services.database.session() as session:
        return ExactResponse(await receivers.list_receivers(session))


@router.post("/receivers/{name}/{action}", responses=answers({200: Pause}, 404, 409))
async def pause_or_resume(
    name: Name, action: Literal["pause", "resume"], body: Decided, services: AppServices
) -> Response:
    names = await body.desk(services).set_paused(name, action == "pause")
    return ExactResponse(Pause(receivers=names, paused=action == "pause"))


@router.post("/replays", status_code=202, responses=answers({202: AskedReplay}, 409))
async def ask_for_replay(body: Replay, services: AppServices) -> Response:
    """A sinks process runs it. Read it by its id until its state is done."""
    asked = body.consumer, body.start, body.cart, body.dry_run
    return ExactResponse(AskedReplay(id=await body.desk(services).ask_for_replay(*asked)), 202)


@router.get("/replays/{replay_id}", responses=answers({200: ReplayRow}, 404))
async def get_replay(replay_id: Name, services: AppServices) -> Response:
    async with services.database.session() as session:
        return ExactResponse(await replay_by_id(session, replay_id))


@router.get("/audit", responses=answers({200: Paged[audit.AuditRow]}))
async def get_audit(
    services: AppServices,
    before: Before = None,
    limit: Limit = 100,
    person: Text | None = None,
    thing: Annotated[Text | None, Query(description="A receiver, or what search finds.")] = None,
    start: Annotated[Name | None, Query(alias="from")] = None,
    until: Name | None = None,
    timezone: Name | None = None,
) -> Response:
    """What people did, newest first."""
    span = parse_span(start, until, parse_zone(timezone))
    async with services.database.session() as session:
        where = await audit.audit_filter(session, services.settings, person, thing, span)
        return _page(await audit.audit_log(session, before, limit, where))


def _page(page: Page[Any]) -> Response:
    return ExactResponse(page._asdict())
