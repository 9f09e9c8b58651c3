"""Where a sale stands."""

from datetime import datetime, timedelta

from paystream.disposition import Disposed, Disposition, Evidence, Finished, Item, Looks, Waiting
from paystream.effects.model import Effect
from paystream.vending import plan
from paystream.vending.model import FLOW, RECEIVER, Sale

LOOKS_LAST = timedelta(hours=6)

_LOOK_IT_UP = "Look the order up at Mercado Pago"


def dispose(
    sale: Sale, changed_at: datetime, evidence: Evidence, first_look: timedelta
) -> Disposed:
    def question(age: int) -> Effect:
        key = f"{plan.key_of(plan.UNPAID_LOOK, sale)}:{age}"
        return plan.intent(plan.UNPAID_LOOK, key, sale.entity, "{}")

    state, look = _disposition(sale, changed_at, evidence), None
    # Nobody can pay an order whose code we never had.
    was_shown = sale.order_id and sale.qr_data and not (sale.approved_at or sale.hold)
    if isinstance(state, Finished) and sale.status in ("FAILED", "EXPIRED") and was_shown:
        looks = Looks(first_look, LOOKS_LAST)
        state, look = evidence.closed_unpaid("Mercado Pago", changed_at, looks, question)
    money, items = (sale.amount_minor, sale.currency), (_item(sale),)
    return Disposed(sale.entity, "sale", *money, state, look, items=items)


def _item(sale: Sale) -> Item:
    named, money = (FLOW, RECEIVER, sale.order_id or sale.id), (sale.amount_minor, sale.currency)
    if sale.approved_at:
        return Item(*named, "recorded", *money, sale.approved_at)
    if sale.hold and sale.status != "REFUNDED":  # it is paid, but not as the sale asked
        return Item(*named, "unrecorded", None, sale.currency, sale.created_at)
    return Item(*named, "unconfirmed", *money, sale.created_at)


def _disposition(sale: Sale, changed_at: datetime, evidence: Evidence) -> Disposition:
    if asked := evidence.asked(sale.entity):
        return asked
    effects = evidence.book.effects_of(sale.entity).values()
    if refund := evidence.calls((it for it in effects if it.kind == plan.REFUND), "its refund"):
        return refund
    notices = (it for it in effects if it.kind == plan.NOTICE)
    if question := evidence.calls(notices, "Mercado Pago's word on a notification"):
        return question
    if sale.is_open:
        deadline = sale.cancel_at + evidence.overdue_after
        return Waiting(
            "its order to end", sale.created_at, deadline, _LOOK_IT_UP, bool(sale.qr_data)
        )
    if sale.status == "REFUNDED":
        return Finished("it was refunded")
    if not (sale.approved_at or sale.hold):
        return Finished("it was not paid")
    if evidence.was_decided(sale.entity, "keep", *["noted"] * sale.is_taken_back):
        return Finished("a person has settled it")
    if sale.dispense == "dispensed" and sale.released_at and not sale.hold:
        return Finished("it was paid and dispensed")
    if sale.dispense is None and sale.approved_at and sale.release_until and not sale.hold:
        deadline = sale.release_until + evidence.overdue_after
        advice = "See whether the goods dropped, and refund it at Mercado Pago if they did not"
        return Waiting("the machine's result", sale.approved_at, deadline, advice)
    return evidence.wait("its money to go back", changed_at, f"{_LOOK_IT_UP}, and refund it there")
