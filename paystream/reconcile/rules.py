"""The comparisons that flows share."""

from collections.abc import Collection
from typing import NamedTuple, Self

from paystream.reconcile.model import AGREES, Agrees, Difference, Settlement, in_words
from paystream.shop.standing import Standing
from schemas.events import Cart, FluidOrder, PaymentEvent, PaymentKind

SIGNS: dict[PaymentKind, int] = {"completed": 1, "failed": 0, "refunded": -1, "disputed": -1}

_NO_MONEY = {
    "absent": "has no record of it",
    "open": "has not been paid",
    "failed": "has it as failed",
}


def event_ids_in(row: object) -> list[str]:
    """The webhooks that a joined row holds."""
    if isinstance(row, Cart):
        return [event.event_id for event in (*row.payments, *row.cards, *row.orders)]
    return [event.event_id for event in row.events] if isinstance(row, FluidOrder) else []


class Told(NamedTuple):
    """What counts of an event. A redelivery gives an equal one."""

    event_id: str
    kind: PaymentKind
    subject: str
    amount_minor: int
    currency: str
    wallet_id: str | None

    @classmethod
    def by(cls, it: PaymentEvent) -> Self:
        return cls(it.event_id, it.kind, it.reference, it.amount_minor, it.currency, it.wallet_id)


def compare_events(ours: Settlement, told: Collection[Told], reference: str) -> Agrees | Difference:
    def different(how: str) -> Difference:
        return Difference("different", reference, f"The events of {ours.name} {how}.")

    if lacking := [kind for kind in ours.kinds if all(it.kind != kind for it in told)]:
        sentence = f"There is no {lacking[0]} event for {ours.name} on payments.events."
        return Difference("missing", reference, sentence)
    if len({it.event_id for it in told}) < len(told):
        return different("say different things under one id")
    if any((it.subject, it.wallet_id) != (ours.subject, ours.wallet_id) for it in told):
        return different("name another reference or wallet than our records do")
    if ours.net_minor is None:
        return AGREES
    if other := [it.currency for it in told if SIGNS[it.kind] and it.currency != ours.currency]:
        return different(f"are in {other[0][:8]}, and our records are in {ours.currency}")
    net = sum(SIGNS[it.kind] * it.amount_minor for it in told)
    if net != ours.net_minor:
        theirs, own = in_words(net, ours.currency), in_words(ours.net_minor, ours.currency)
        return different(f"add up to {theirs}, and our records to {own}")
    return AGREES


class Money(NamedTuple):
    """A payment as our records have it."""

    name: str
    status: str
    has_moved: bool
    amount_minor: int
    currency: str
    provider_reference: str | None = None


def compare_money(
    ours: Money, theirs: Standing, provider: str, reference: str | None
) -> Agrees | Difference:
    """Whether the money moved, and how much. What went back since is for the flow to compare."""
    own = in_words(ours.amount_minor, ours.currency)
    we_say = f"We have {ours.name} of {own} as {ours.status}, and {provider}"
    if not theirs.moved_money:
        sentence = f"{we_say} {_NO_MONEY[theirs.status]}."
        return Difference("missing", reference, sentence) if ours.has_moved else AGREES
    if not ours.has_moved:
        return Difference("extra", reference, f"{we_say} says that it went through.")
    amount = ours.amount_minor if theirs.amount_minor is None else theirs.amount_minor
    currency = theirs.currency or ours.currency
    if (amount, currency) != (ours.amount_minor, ours.currency):
        return Difference("different", reference, f"{we_say} has {in_words(amount, currency)}.")
    if theirs.reference and ours.provider_reference not in (None, theirs.reference):
        sentence = (
            f"{we_say} knows it as {theirs.reference}, not {ours.provider_reference}: "
            "it may have happened twice."
        )
        return Difference("different", reference, sentence)
    return AGREES


def refund_difference(
    ours: Money, refunded_minor: int, theirs: Standing, provider: str, reference: str
) -> Difference:
    figure = theirs.refunded_minor
    went_back = "money" if figure is None else in_words(figure, ours.currency)
    sentence = (
        f"We have {in_words(refunded_minor, ours.currency)} of {ours.name} as refunded, "
        f"and {provider} says that {went_back} went back."
    )
    return Difference("different", reference, sentence)
