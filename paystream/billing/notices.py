"""Billing events as effects that tell FUNDER. Each is delivered at least once."""

from collections.abc import Sequence

from paystream.db.database import Session, as_json
from paystream.effects.model import Effect
from paystream.effects.store import PlainPlanner
from paystream.kafka.record import Record
from schemas.events import BillingEvent

FLOW = RECEIVER = "funder"
NOTIFY = "notify"


def entity_of(user_id: str) -> str:
    return f"funder:{user_id}"


async def plan_notices(session: Session, decoded: Sequence[tuple[Record, BillingEvent]]) -> None:
    notices = [
        Effect(
            key=f"{RECEIVER}:{event.kind}:{event.event_id}",
            flow=FLOW,
            entity=entity_of(event.user_id),
            receiver=RECEIVER,
            kind=NOTIFY,
            request=as_json(event),
            origin=record.position,
        )
        for record, event in decoded
    ]
    await PlainPlanner().want(session, notices)
