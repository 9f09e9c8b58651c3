"""The fold: any order and any repetition of a cart's events give the same cart.

A cart is the set of its distinct events, each with the time it was first received. Union with the
earlier time is commutative, associative and idempotent, and all else is derived from that set. So
two partial carts also merge into the whole one, wherever they meet.
"""

from collections.abc import Iterable, Sequence
from operator import attrgetter
from typing import TypeVar

from msgspec.structs import replace

from paystream.carts.lines import in_currency, merge_line
from paystream.money import exponent_of
from paystream.moved import moved
from schemas import values
from schemas.events import (
    Cart,
    FluidEvent,
    FluidOrder,
    Inbound,
    MoolaCard,
    MoolaPayment,
    PaymentLine,
)
from schemas.personal import without_personal_data

E = TypeVar("E", bound=Inbound)
CartPart = MoolaPayment | MoolaCard | FluidEvent | Cart
OrderPart = FluidEvent | FluidOrder

_RECEIPT_ORDER = attrgetter("received_at", "event_id")


def fold_cart(token: str, parts: Iterable[CartPart]) -> Cart:
    payments: list[MoolaPayment] = []
    cards: list[MoolaCard] = []
    orders: list[FluidEvent] = []
    erased = False
    for part in parts:
        if isinstance(part, Cart):
            payments += part.payments
            cards += part.cards
            orders += part.orders
            erased |= part.erased
        elif isinstance(part, MoolaPayment):
            payments.append(part)
        elif isinstance(part, MoolaCard):
            cards.append(part)
        else:
            orders.append(part)
    cart = _derive(token, _distinct(payments), _distinct(cards), _distinct(orders))
    return without_personal_data(replace(cart, erased=True)) if erased else cart


def fold_order(order_id: str, parts: Iterable[OrderPart]) -> FluidOrder:
    tokens: set[str] = set()
    events: list[FluidEvent] = []
    updated_at, erased = 0, False
    for part in parts:
        if isinstance(part, FluidOrder):
            tokens.update(part.cart_tokens)
            events += part.events
            erased |= part.erased
            updated_at = max(updated_at, part.updated_at)
        else:
            events.append(part)
            updated_at = max(updated_at, part.received_at)
    order = FluidOrder(
        fluid_order_id=order_id,
        cart_tokens=tuple(sorted(tokens)),
        events=_distinct(events),
        updated_at=updated_at,
        erased=erased,
    )
    return without_personal_data(order) if erased else order


def unjoined(whole: FluidOrder, versions: Sequence[FluidOrder]) -> list[FluidOrder]:
    """What to tell the join, if its newest version lacks a link or an erasure, or none was whole.

    It is one record for each event, so that none can be too large.
    """
    was_whole = (whole.cart_tokens, whole.events) in ((v.cart_tokens, v.events) for v in versions)
    knows_all = was_whole and versions[-1].cart_tokens and versions[-1].erased == whole.erased
    if not whole.cart_tokens or knows_all:
        return []
    return [replace(whole, events=(event,)) for event in whole.events]


def holds(cart: Cart, event: MoolaPayment | MoolaCard | FluidEvent) -> bool:
    """Whether it has this event, from this delivery or an earlier one."""
    return any(
        it.event_id == event.event_id and it.received_at <= event.received_at
        for it in (*cart.payments, *cart.orders, *cart.cards)
    )


def references_in(cart: Cart) -> set[str]:
    """The ids by which Moola and ByDesign know it."""
    ids = [name for p in cart.payments for name in (p.transaction_id, p.order_reference)]
    ids += (name for line in cart.lines for name in (line.id, line.order_reference))
    return {name for name in (*ids, *map(str, cart.bydesign_order_ids)) if name}


def _distinct(events: list[E]) -> tuple[E, ...]:
    first: dict[str, E] = {}
    for event in sorted(events, key=_RECEIPT_ORDER) if len(events) > 1 else events:
        if event.event_id not in first:
            first[event.event_id] = replace(event, raw_body=b"") if event.raw_body else event
    return tuple(first.values())


def _derive(
    token: str,
    payments: tuple[MoolaPayment, ...],
    cards: tuple[MoolaCard, ...],
    orders: tuple[FluidEvent, ...],
) -> Cart:
    words: dict[str, list[PaymentLine]] = {}
    for payment in payments:
        for line in payment.lines:
            exponent_of(line.currency)
            words.setdefault(line.id, []).append(line)
    currency = values.latest(orders, "currency")
    lines = tuple([in_currency(merge_line(said), currency) for said in words.values()])
    # A card event only fills a blank, so among cards the oldest word stands.
    kyc: str | None = values.latest(payments, "kyc_status")
    kyc = kyc or values.latest(cards[::-1], "kyc_status")
    order_ids = tuple(dict.fromkeys(o.bydesign_order_id for o in orders if o.bydesign_order_id))
    payable = any(line.status != "DECLINED" for line in lines)
    is_disputed = any(line.taken_back_by for line in lines)
    return Cart(
        cart_token=token,
        ready=kyc == "APPROVE" and len(order_ids) == 1 and payable and not is_disputed,
        kyc_status=kyc,
        bydesign_order_ids=order_ids,
        lines=lines,
        updated_at=max([e[-1].received_at for e in (payments, cards, orders) if e], default=0),
        payments=payments,
        cards=cards,
        orders=orders,
    )


__getattr__ = moved(__name__, "schemas.values", "address_of", "latest")
