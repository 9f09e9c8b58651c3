"""A prompt or a refund, as a person looks for it at the gateway."""

from collections.abc import Sequence

import msgspec

from paystream.db.database import Session
from paystream.effects.calls import Call
from paystream.effects.model import Effect
from paystream.orders.intents import OPEN, REFUND, AboutPayment

_FACTS = """
    SELECT id, order_id, amount_minor, currency FROM order_payments WHERE id = ANY(%(ids)s)
    UNION ALL
    SELECT r.id, p.order_id, r.amount_minor, p.currency
    FROM order_refunds r JOIN order_payments p ON p.id = r.payment_id WHERE r.id = ANY(%(ids)s)
"""


async def describe(session: Session, effects: Sequence[Effect]) -> dict[str, Call]:
    keys = {}
    for effect in (it for it in effects if it.kind in (OPEN, REFUND)):
        about = msgspec.json.decode(effect.request, type=AboutPayment)
        keys[about.refund_id or about.payment_id] = effect.key
    # No gateway is asked about these: it is sent them again, or they go to a person.
    return {
        keys[row["id"]]: Call(
            row["order_id"], row["id"], row["amount_minor"], row["currency"], "impossible"
        )
        for row in await session.rows(_FACTS, ids=list(keys))
    }


CALLS = {"orders": describe}
