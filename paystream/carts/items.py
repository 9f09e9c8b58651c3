"""A cart's lines as lists and totals show them."""

from collections.abc import Iterator
from datetime import datetime

from paystream.carts.plan import FLOW, Progress
from paystream.disposition import Item, Money
from paystream.ids import stable_id
from paystream.providers.bydesign.requests import CASH, paid_at
from paystream.reconcile.rules import SIGNS
from paystream.times import to_datetime
from schemas.events import Cart, PaymentEvent, PaymentLine

_GATEWAY = "moola"
_SAID_AS = {"completed": ("SUCCESS",), "failed": ("DECLINED", "FAILED")}


def items_of(cart: Cart, progress: Progress) -> tuple[Item, ...]:
    if not (progress.lines and cart.payments):
        heard_at = to_datetime(cart.updated_at) if cart.updated_at else None
        return (Item(FLOW, _GATEWAY, None, "unconfirmed", None, None, heard_at),)
    return tuple(
        Item(
            FLOW,
            _GATEWAY,
            f"{line.id}, the rest" if number else line.id,
            money,
            amount_minor,
            line.currency,
            _heard_at(cart, line.id, (line.status,)),
            to_datetime(paid_at(cart)),
        )
        for line in progress.lines
        for number, (money, amount_minor) in enumerate(_money_of(line, progress))
    )


def arrival_of(event: PaymentEvent, cart: Cart) -> datetime:
    """Of the webhook behind it, however long its Save had to wait."""
    is_first = event.event_id == stable_id(FLOW, cart.cart_token, event.payment_id, event.kind)
    return _heard_at(cart, event.payment_id, _SAID_AS.get(event.kind, ()) if is_first else ())


def _money_of(line: PaymentLine, progress: Progress) -> Iterator[tuple[Money, int | None]]:
    """Cash is only a promise, and a success that Moola contradicts is for a person to rule on."""
    events = [event for event in progress.events if event.payment_id == line.id]
    is_paid = line.status == "SUCCESS" and line.type != CASH and not line.taken_back_by
    imported = progress.imported_minor.get(line.id)
    if imported is not None or any(event.kind == "completed" for event in events):
        yield "recorded", line.amount_minor
        announced = (imported or 0) + sum(
            SIGNS[event.kind] * event.amount_minor for event in events
        )
        if is_paid and (more := (line.amount_minor or 0) - announced) > 0:
            yield "unrecorded", more
    elif is_paid:
        yield "unrecorded", line.amount_minor
    else:
        yield "recorded" if events else "unconfirmed", line.amount_minor


def _heard_at(cart: Cart, line_id: str, statuses: tuple[str, ...]) -> datetime:
    """When Moola first gave the line one of these statuses, else when it last spoke of it."""
    last = cart.updated_at
    for payment in cart.payments:
        for word in payment.lines:
            if word.id == line_id:
                if word.status in statuses:
                    return to_datetime(payment.received_at)
                last = payment.received_at
    return to_datetime(last)
