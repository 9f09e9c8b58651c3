"""A charge, as a person looks for it at Cardcom."""

from collections.abc import Sequence

import msgspec

from paystream.billing.charges import ChargeRequest
from paystream.billing.rules import CHARGE
from paystream.db.database import Session
from paystream.effects.calls import Call
from paystream.effects.model import Effect


async def describe(session: Session, effects: Sequence[Effect]) -> dict[str, Call]:
    charges = [effect for effect in effects if effect.kind == CHARGE]
    sql = "SELECT key, order_id FROM charges WHERE key = ANY(%(keys)s)"
    rows = await session.rows(sql, keys=[charge.key for charge in charges])
    orders = {row["key"]: row["order_id"] for row in rows}
    calls = {}
    for charge in charges:
        sent = msgspec.json.decode(charge.request, type=ChargeRequest)
        calls[charge.key] = Call(
            orders.get(charge.key), sent.external_id, sent.amount_minor, sent.currency, "reads"
        )
    return calls


CALLS = {"billing": describe}
