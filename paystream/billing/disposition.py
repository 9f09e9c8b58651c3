"""Where a charge stands."""

from collections.abc import Sequence
from datetime import timedelta
from functools import partial

from paystream.billing.rules import DEACTIVATED, FLOW, RECEIVER, Charge, entity_of
from paystream.disposition import (
    Disposed,
    Disposition,
    Evidence,
    Finished,
    Item,
    Look,
    Looks,
    Money,
    NeedsPerson,
    look_after,
)

LOOKS_LAST = timedelta(days=1)

_STILL_OWED = timedelta(days=62)
_MONEY: dict[str, Money] = {"succeeded": "recorded", "declined": "recorded", "held": "unrecorded"}


def dispose(
    charge: Charge, later: Sequence[Charge], evidence: Evidence, first_look: timedelta
) -> Disposed:
    """`later` are the user's newer charges."""
    next_tries = [it for it in later if charge.period and it.period == charge.period]
    state, look = _disposition(charge, next_tries, evidence, first_look)
    name = f"charge {charge.order_id}"
    money = charge.amount_minor, charge.currency
    return Disposed(entity_of(charge.user_id), name, *money, state, look, items=(_item(charge),))


def _item(charge: Charge) -> Item:
    """Cardcom has approved a held charge, but not for our amount."""
    return Item(
        FLOW,
        RECEIVER,
        charge.deal_number or charge.order_id,
        _MONEY.get(charge.status, "unconfirmed"),
        None if charge.status == "held" else charge.amount_minor,
        charge.currency,
        charge.settled_at or charge.created_at,
    )


def _disposition(
    charge: Charge, next_tries: list[Charge], evidence: Evidence, first_look: timedelta
) -> tuple[Disposition, Look | None]:
    entity = entity_of(charge.user_id)
    call = evidence.book.effects_of(entity)[charge.key]
    if asked := evidence.asked(entity, f"{charge.key} "):
        return asked, None
    if charge.status == "pending":
        what = "Cardcom to say how it ended"
        advice = "`paystream show` says why it has not. Cancel its call before you bill by hand"
        waiting = evidence.calls([call], what, advice)
        return waiting or evidence.wait(what, charge.created_at, advice), None
    if charge.status == "held":
        if evidence.was_decided(entity, "leave", naming=f"{charge.key} "):
            return Finished("a person has left it as it is"), None
        return NeedsPerson(f"it is held: {charge.description}", "Look it up at Cardcom"), None
    if charge.status != "cancelled":
        return Finished(
            f"it {'succeeded' if charge.status == 'succeeded' else 'was declined'}"
        ), None
    ended_at = charge.settled_at or charge.created_at
    is_owed = charge.period and call.reason == DEACTIVATED and not next_tries
    if is_owed and evidence.now < ended_at + _STILL_OWED:
        review = evidence.book.review_of(entity, charge.period)
        if review is None or review.choice is None:
            advice = f"Run `paystream billing run --period {charge.period}` once they have a card"
            unbilled = f"its card was deactivated, and {charge.period} is not billed"
            return NeedsPerson(unbilled, advice, review.id if review else None), None
    # Another try has the same id at Cardcom, and so is answered with this charge if it was made.
    calls = evidence.book.effects_of(entity)
    if call.sends and not any(it.status == "pending" or calls[it.key].sends for it in next_tries):
        looks = Looks(first_look, LOOKS_LAST)
        return evidence.closed_unpaid("Cardcom", ended_at, looks, partial(look_after, call))
    return Finished("it was cancelled"), None
