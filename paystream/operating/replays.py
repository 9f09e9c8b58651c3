"""Replays that are asked for over HTTP. They can take long, so a sinks process runs them."""

from typing import Any

import msgspec

from paystream.db.database import Session, as_json
from paystream.effects.book import Entry
from paystream.effects.model import Decision, Effect
from paystream.effects.store import PlainPlanner, load_book
from paystream.errors import NotFoundError, OperatorError
from paystream.ids import new_id
from paystream.kafka.positions import parse_start
from paystream.operating.receivers import REPLAYS
from schemas.topics import READERS

FLOW = KIND = "replay"


class ReplayRequest(msgspec.Struct, frozen=True, kw_only=True):
    consumer: str
    start: str = "earliest"
    cart: str | None = None
    dry_run: bool
    actor: str
    reason: str


async def ask_for_replay(session: Session, request: ReplayRequest) -> str:
    """Returns its id."""
    if request.consumer not in READERS:
        raise OperatorError(f"the consumers are: {', '.join(READERS)}")
    parse_start(request.start)
    decision = Decision(request.actor, request.reason)
    replay_id = new_id("replay")
    entity = _entity(replay_id)
    async with PlainPlanner().open(session, [entity]) as book:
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
        event = f"asked for a {'preview' if request.dry_run else 'replay'} from {request.start}"
        book.journal.append(Entry(entity, request.consumer, event, decision.reason, decision.actor))
    return replay_id


async def replay_by_id(session: Session, replay_id: str) -> dict[str, Any]:
    """`state` is waiting, running or done. Then there is a `report`, or an `error`."""
    entity = _entity(replay_id)
    book = await load_book(session, [entity] if entity.isprintable() else [], lock=False)
    if (effect := book.effects_of(entity).get(entity)) is None:
        raise NotFoundError(f"there is no replay {replay_id!r}")
    state = {"in_flight": "running", "done": "done", "cancelled": "done"}.get(
        effect.state, "waiting"
    )
    ending = msgspec.json.decode(effect.result) if effect.result else {"error": effect.reason}
    return {"id": replay_id, "state": state, **msgspec.json.decode(effect.request), **ending}


def _entity(replay_id: str) -> str:
    return f"replay:{replay_id}"
