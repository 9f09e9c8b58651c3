"""Where an order's payment stands, and where a refund does."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import partial
from typing import NamedTuple
from urllib.parse import quote

from paystream.disposition import (
    Disposed,
    Disposition,
    Evidence,
    Finished,
    Item,
    Look,
    Looks,
    NeedsPerson,
    Waiting,
)
from paystream.effects.model import Effect
from paystream.orders import intents
from paystream.orders.model import BOOKKEEPING, FLOW, entity_of
from paystream.orders.states import SWEEP_FOR, Payment

DELIVERED_WITHIN = timedelta(days=14)
REFUND_LOOKS_LAST = timedelta(days=30)

_AFTER_THE_SWEEP = Looks(timedelta(days=3), timedelta(days=9))
_LOOK_IT_UP = "Look it up at the gateway"


class RefundFacts(NamedTuple):
    id: str
    amount_minor: int
    status: str
    created_at: datetime


@dataclass(frozen=True)
class Facts:
    """What is stored of one payment, beside its calls and reviews."""

    payment: Payment
    pays_the_order: bool
    changed_at: datetime
    """When it got its status."""
    not_in_the_wallet: int = 0
    """Of what it has announced for the wallet that its order tops up."""
    is_by_staff: bool = False
    receipt_means_paid: bool = False


def dispose(facts: Facts, evidence: Evidence, first_look: timedelta) -> Disposed:
    payment = facts.payment
    state, look = _of_money(facts, evidence), None
    if not payment.is_verified and not facts.is_by_staff:
        unpaid, look = _of_an_unpaid_attempt(facts, evidence, first_look)
        state = unpaid if isinstance(state, Finished) else state
    name = f"{payment.provider} payment {payment.id}"
    money = payment.amount_minor, payment.currency
    return Disposed(entity_of(payment.order_id), name, *money, state, look, items=(_item(facts),))


def dispose_refund(
    refund: RefundFacts, payment: Payment, evidence: Evidence, first_look: timedelta
) -> Disposed:
    entity, look = entity_of(payment.order_id), None
    key = intents.to_refund(payment, refund.id).key
    call = [effect for effect in _calls(payment, evidence) if effect.key == key]
    looks = Looks(first_look, REFUND_LOOKS_LAST)
    question = partial(intents.to_look, payment, refund.id, refund_id=refund.id)
    state: Disposition = Finished(f"it is {refund.status}")
    if refund.status in ("requested", "accepted"):
        route = f"/v1/orders/{quote(payment.order_id, safe='')}/refunds/{refund.id}/end"
        advice = f"{_LOOK_IT_UP}, and say how it ended by POST {route}"
        sending = evidence.calls(call, f"{payment.provider} to take the refund")
        state = sending or evidence.wait(
            f"{payment.provider} to make it", refund.created_at, advice
        )
    if refund.status == "accepted":
        look = evidence.next_look(refund.created_at, looks, question)
    elif refund.status == "failed" and any(map(_may_have_been_taken, call)):
        state, look = evidence.closed_unpaid(payment.provider, refund.created_at, looks, question)
    state = evidence.asked(entity, refund.id) or state
    name = f"{payment.provider} refund {refund.id}"
    money = refund.amount_minor, payment.currency
    item = Item(FLOW, payment.provider, refund.id, "outgoing", *money, refund.created_at)
    return Disposed(entity, name, *money, state, look, items=(item,))


def _item(facts: Facts) -> Item:
    """Once it has been completed its events follow the money, through any dispute."""
    payment = facts.payment
    named = FLOW, payment.provider, payment.provider_ref or payment.id
    if payment.paid_at:
        return Item(*named, "recorded", payment.amount_minor, payment.currency, payment.paid_at)
    if payment.is_verified and (left := payment.amount_minor - payment.refunded_minor):
        return Item(*named, "unrecorded", left, payment.currency, facts.changed_at)
    return Item(*named, "unconfirmed", payment.amount_minor, payment.currency, facts.changed_at)


def _may_have_been_taken(refund: Effect) -> bool:
    return refund.sends > 0 and not (refund.result or "").startswith("declined")


def _of_money(facts: Facts, evidence: Evidence) -> Disposition:
    """Finished also where no money is known to be on its way."""
    payment, since = facts.payment, facts.changed_at
    entity, provider = entity_of(payment.order_id), payment.provider
    if payment.hold or payment.status == "disputed":
        return NeedsPerson(f"it is held: {payment.hold or payment.status}", listed_as=payment.id)
    if asked := evidence.asked(entity, payment.id):
        return asked
    if payment.status in ("completed", "refunded"):
        return _of_our_books(facts, evidence)
    if payment.is_verified:
        advice = f"{provider} has the money: POST its confirm, or wait for the sweep"
        return evidence.wait("the word that completes it", since, advice)
    if payment.status == "processing":
        return evidence.wait(f"{provider} to clear it", since, _LOOK_IT_UP, SWEEP_FOR)
    opening = (it for it in _calls(payment, evidence) if it.kind == intents.OPEN)
    if payment.collecting_since:
        what = f"{provider} to say how it ended"
        stuck = evidence.calls(opening, what)
        return stuck or evidence.wait(what, payment.collecting_since, _LOOK_IT_UP)
    if facts.is_by_staff and payment.is_open:
        advice = "Have the courier report the collection, or the refusal"
        return evidence.wait("the courier's report", payment.created_at, advice, DELIVERED_WITHIN)
    is_answered = evidence.was_decided(entity, "failed", naming=payment.id)
    if payment.receipt and facts.receipt_means_paid and not is_answered:
        return NeedsPerson(f"it has receipt {payment.receipt}, and is not paid", _LOOK_IT_UP)
    return Finished("it was not paid")


def _of_our_books(facts: Facts, evidence: Evidence) -> Disposition:
    payment, since = facts.payment, facts.changed_at
    if facts.pays_the_order:
        effects = evidence.book.effects_of(entity_of(payment.order_id))
        keys = [f"{FLOW}:{kind}:{payment.order_id}" for kind in BOOKKEEPING]
        what = "the order's stock, finance and payouts to be booked"
        if booking := evidence.calls((effects[key] for key in keys if key in effects), what):
            return booking
        if not all(key in effects for key in keys):
            return evidence.wait(what, since, "See why the `orders` consumer is behind")
    if facts.not_in_the_wallet:
        advice = "See the dead letters of `wallet-credit`, and whether that consumer is behind"
        return evidence.wait("its wallet to be booked", since, advice)
    return Finished(f"it is {payment.status}")


def _of_an_unpaid_attempt(
    facts: Facts, evidence: Evidence, first_look: timedelta
) -> tuple[Disposition, Look | None]:
    payment = facts.payment
    swept_until = payment.created_at + SWEEP_FOR
    if payment.is_open and evidence.now < swept_until:
        return Waiting("the buyer", payment.created_at, swept_until, may_have_moved=False), None
    if not (payment.attempt_ref or payment.provider_ref):
        return Finished("it was not paid"), None  # the gateway has no id to be asked about
    since, looks = facts.changed_at, Looks(first_look, SWEEP_FOR)
    if payment.is_open:
        since, looks = swept_until, _AFTER_THE_SWEEP
    question = partial(intents.to_look, payment, f"{payment.status}-{since:%Y%m%d%H%M%S}")
    return evidence.closed_unpaid(payment.provider, since, looks, question)


def _calls(payment: Payment, evidence: Evidence) -> Iterator[Effect]:
    for entity in intents.entities_of(payment):
        yield from evidence.book.effects_of(entity).values()
