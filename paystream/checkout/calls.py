"""A checkout's calls, as a person looks for them at Fluid, Moola or ByDesign."""

from collections.abc import Sequence

from paystream.checkout.plan import BYDESIGN, CUSTOMER, ORDER, token_in
from paystream.db.database import Session
from paystream.effects.calls import Call
from paystream.effects.model import Effect
from paystream.money import to_minor
from paystream.webhooks.body import read_json


async def describe(_session: Session, effects: Sequence[Effect]) -> dict[str, Call]:
    return {effect.key: _call(effect) for effect in effects}


def _call(effect: Effect) -> Call:
    if effect.kind == CUSTOMER:
        return Call(asking="impossible" if effect.receiver == BYDESIGN else "reads")
    sent = read_json(effect.request.encode())
    amount = sent.get("totalAmount" if effect.kind == ORDER else "paid")
    return Call(
        token_in(effect.entity),
        amount_minor=None if amount is None else to_minor(amount, sent["currency"]),
        currency=sent.get("currency"),
        asking="resends" if effect.kind == ORDER else "impossible",
    )


CALLS = {"checkout": describe}
