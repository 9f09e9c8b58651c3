"""The wallet's listener on the payment module. It only inserts callbacks, as effects."""

from collections.abc import Sequence

import msgspec

from paystream.db.database import Session, as_json
from paystream.effects.model import Effect
from paystream.effects.store import PlainPlanner
from paystream.kafka.record import Record
from paystream.wallet.payments import FLOW, SUBJECT_PREFIX, finish
from schemas.events import TransactionChanged

CALLBACK = "callback"


async def add_callbacks(
    session: Session, decoded: Sequence[tuple[Record, TransactionChanged]]
) -> None:
    callbacks = [
        Effect(
            key=f"{FLOW}:{CALLBACK}:{change.transaction_id}:{change.status}",
            flow=FLOW,
            entity=change.subject,
            receiver=FLOW,
            kind=CALLBACK,
            request=as_json(change),
            origin=record.position,
        )
        for record, change in decoded
        # Pending and unknown leave a payment in progress, so there is nothing to do for them.
        if change.subject and change.subject.startswith(SUBJECT_PREFIX)
        if change.status in ("success", "failure")
    ]
    await PlainPlanner().want(session, callbacks)


async def handle_callback(session: Session, effect: Effect) -> None:
    """The event is a hint. The transaction's own row says how it ended."""
    change = msgspec.json.decode(effect.request, type=TransactionChanged)
    await finish(session, effect.entity.removeprefix(SUBJECT_PREFIX), change.transaction_id)
