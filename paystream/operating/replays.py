"""Replays that are asked for over HTTP. They can take long, so a sinks process runs them."""

from typing import Literal, NotRequired, TypedDict, cast

import msgspec

from paystream.db.database import Session, as_json
from paystream.effects.book import Entry
from paystream.effects.model import Decision, Effect, SignedIn
from paystream.effects.store import PlainPlanner, load_book
from paystream.errors import NotFoundError
from paystream.flows import REPLAY
from paystream.ids import new_id, stable_id
from paystream.operating.receivers import REPLAYS

FLOW = KIND = REPLAY


class ReplayReport(TypedDict):
    """`counts` has effects by state, `new` among them. `effects` lists the first new ones."""

    records: int
    unreadable: int
    carts: int
    counts: dict[str, int]
    effects: list[dict[str, str]]


class ReplayRow(TypedDict):
    """Once it is done, it has a `report` or an `error`."""

    id: str
    state: Literal["waiting", "running", "done"]
    consumer: str
    start: str
    cart: str | None
    dry_run: bool
    actor: str
    is_signed_in: NotRequired[bool]
    reason: str
    report: NotRequired[ReplayReport]
    error: NotRequired[str | None]


class ReplayRequest(msgspec.Struct, frozen=True, kw_only=True):
    consumer: str
    start: str = "earliest"
    cart: str | None = None
    dry_run: bool
    actor: str
    is_signed_in: bool = False
    reason: str

    @property
    def decision(self) -> Decision:
        return Decision(SignedIn(self.actor) if self.is_signed_in else self.actor, self.reason)

    def audit_entry(self, entity: str) -> Entry:
        what = ("preview" if self.dry_run else "replay") + f" of cart {self.cart}" * bool(self.cart)
        event = f"asked for a {what} from {self.start.strip()}"
        return Entry(entity, self.consumer, event, self.reason, self.decision.actor)


async def ask_for_replay(session: Session, request: ReplayRequest, preview_id: str | None) -> str:
    """Returns its id. One preview leads to one replay, however often it is asked for."""
    replay_id = f"replay_{stable_id(preview_id)[:20]}" if preview_id else new_id("replay")
    entity = _entity(replay_id)
    async with PlainPlanner().open(session, [entity]) as book:
        if book.effects_of(entity):
            return replay_id
        book.want(
            Effect(
                key=entity,
                flow=FLOW,
                entity=entity,
                receiver=REPLAYS,
                kind=KIND,
                request=as_json(request),
            )
        )
        book.journal.append(request.audit_entry(entity))
    return replay_id


async def replay_by_id(session: Session, replay_id: str) -> ReplayRow:
    entity = _entity(replay_id)
    book = await load_book(session, [entity] if entity.isprintable() else [], lock=False)
    if (effect := book.effects_of(entity).get(entity)) is None:
        raise NotFoundError(f"there is no replay {replay_id!r}")
    state = {"in_flight": "running", "done": "done", "cancelled": "done"}.get(
        effect.state, "waiting"
    )
    ending = msgspec.json.decode(effect.result) if effect.result else {"error": effect.reason}
    shown = {"id": replay_id, "state": state, **msgspec.json.decode(effect.request), **ending}
    return cast(ReplayRow, shown)


def _entity(replay_id: str) -> str:
    return f"replay:{replay_id}"
