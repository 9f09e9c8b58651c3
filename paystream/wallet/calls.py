"""A transaction of the payment module, as a person looks for it at the gateway."""

from collections.abc import Sequence

import msgspec

from paystream.db.database import Session
from paystream.effects.calls import Asking, Call
from paystream.effects.model import Effect
from paystream.payments.gateway import Order
from paystream.payments.model import EXECUTE, Transaction


async def describe(_session: Session, effects: Sequence[Effect]) -> dict[str, Call]:
    calls = {}
    for effect in (it for it in effects if it.kind == EXECUTE):
        sent = msgspec.json.decode(effect.request, type=Order).transaction
        calls[effect.key] = Call(
            sent.subject, sent.id, sent.amount_minor, sent.currency, _asking(sent, effect)
        )
    return calls


def _asking(sent: Transaction, effect: Effect) -> Asking:
    if sent.gateway == "cardcom":
        return "impossible" if sent.operation == "refund" else "reads"
    # Without its own id, PayPal is sent the call again, under a request id that it forgets in time.
    return "reads" if sent.gateway == "paypal" and effect.result else "resends"


CALLS = {"payments": describe}
