"""The state table of a payment, for both authority modes, and what follows for its order."""

import dataclasses
from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import Literal

from msgspec import Struct
from msgspec.structs import replace

from paystream.shop.finding import WON, Finding

SWEEP_FOR = timedelta(days=3)

Mode = Literal["WINS-JS", "HYBRID"]
Status = Literal["pending", "processing", "completed", "failed", "disputed", "refunded"]
OrderStatus = Literal["pending", "paid", "payment_failed", "suspended_payment_review", "refunded"]
Signal = Literal["nothing", "under way", "success", "failure", "denial", "dispute", "won"]

_DECIDING_ROUTES: dict[Mode, tuple[str, ...]] = {
    "WINS-JS": ("confirm", "sweep", "init", "last-look"),
    "HYBRID": ("webhook", "sweep", "init", "last-look"),
}

# What is not listed changes nothing. So no late success or pending undoes `completed`, `disputed`
# or `refunded`; only an operator lifts a dispute; and only a dispute we win reopens `refunded`.
_TRANSITIONS: dict[tuple[Status, Signal], Status] = {
    ("pending", "under way"): "processing",
    ("pending", "success"): "completed",
    ("pending", "failure"): "failed",
    ("pending", "denial"): "failed",
    ("pending", "dispute"): "disputed",
    ("processing", "success"): "completed",
    ("processing", "failure"): "failed",
    ("processing", "denial"): "failed",
    ("processing", "dispute"): "disputed",
    ("failed", "under way"): "processing",
    ("failed", "success"): "completed",
    ("failed", "dispute"): "disputed",
    ("completed", "denial"): "disputed",
    ("completed", "dispute"): "disputed",
    ("refunded", "won"): "disputed",
}
_ORDER_BY_ITS_PAYMENT: dict[Status, OrderStatus] = {
    "completed": "paid",
    "disputed": "suspended_payment_review",
    "refunded": "refunded",
}


class Payment(Struct, frozen=True, kw_only=True):
    id: str
    order_id: str
    provider: str
    status: Status = "pending"
    amount_minor: int
    """The order's total until the gateway says what it took."""
    currency: str
    gross_minor: int | None = None
    attempt_ref: str | None = None
    provider_ref: str | None = None
    receipt: str | None = None
    next_step: dict[str, str] | None = None
    is_verified: bool = False
    """The gateway has said that it is paid, whoever then decides."""
    hold: str | None = None
    """`amount_mismatch` or `currency_mismatch`. Only an operator, or a full refund, ends it."""
    refunded_minor: int = 0
    refunds: dict[str, int] = {}
    disputes: tuple[str, ...] = ()
    announced_minor: int = 0
    version: int = 0
    paid_at: datetime | None = None
    created_at: datetime
    collecting_since: datetime | None = None
    """While a capture or a prompt of ours may take the money."""
    cause: str | None = None
    """Why it was last not collected."""
    terms: dict[str, str] | None = None
    is_strangers: bool = False
    """A browser without the order's token made it, and it has neither moved money nor been
    confirmed with the token."""

    @property
    def is_void(self) -> bool:
        """A stranger's try that took nothing. It fails no order, and is announced to nobody."""
        return self.is_strangers and self.status == "failed"

    @property
    def is_collecting(self) -> bool:
        """Its money may be on the way, so nothing else may be collected for the purchase."""
        return bool(self.collecting_since) or (self.status == "processing" and not self.hold)

    @property
    def reversals(self) -> dict[str, int]:
        """What disputes have taken, by the gateway's id."""
        return {case: self.refunds[case] for case in self.disputes if self.refunds.get(case)}

    @property
    def is_open(self) -> bool:
        return self.status in ("pending", "processing") and not self.hold

    @property
    def can_be_swept(self) -> bool:
        return self.is_open and bool(self.attempt_ref or self.provider_ref)

    @property
    def kept_minor(self) -> int:
        """What the shop holds of it. Its payment events add up to this."""
        return self.amount_minor - self.refunded_minor if self.status == "completed" else 0


def decides(mode: Mode | None, route: str) -> bool:
    """A gateway with no browser confirm has no mode: its first verified success decides."""
    return mode is None or route in _DECIDING_ROUTES[mode]


def advance(payment: Payment, finding: Finding, is_deciding: bool) -> Payment:
    if payment.is_verified and not payment.provider_ref:  # a person verified it, without the id
        payment = replace(payment, provider_ref=finding.provider_ref)
    finding = _with_any_contradiction(payment, finding)
    signal = _signal(payment, finding, is_deciding)
    if payment.hold and signal == "denial":
        signal = "dispute"
    # Money that came back or is disputed was paid first, so its amount is checked too.
    if (
        finding.status == "paid" or finding.refunds or finding.dispute_ref
    ) and not payment.is_verified:
        payment = _verified(payment, finding)
    elif not payment.is_verified:
        payment = replace(payment, provider_ref=finding.provider_ref or payment.provider_ref)
    refunds = {**finding.refunds, **payment.refunds}
    refunded = max(payment.refunded_minor, finding.refunded_minor, sum(refunds.values()))
    is_new_dispute = signal == "dispute" or (signal, payment.status) == ("denial", "completed")
    payment = replace(
        payment,
        attempt_ref=payment.attempt_ref or finding.attempt_ref,
        receipt=payment.receipt or finding.receipt,
        refunds=refunds,
        refunded_minor=min(refunded, payment.amount_minor),
        disputes=(*payment.disputes, finding.dispute_ref or "denied")
        if is_new_dispute
        else payment.disputes,
    )
    has_ended = (finding.status != "pending" or finding.is_idle) and not finding.doubt
    if has_ended or payment.is_verified:
        payment = replace(payment, collecting_since=None)
    is_moving = finding.status in ("paid", "processing")
    payment = replace(
        payment,
        cause=None if is_moving else finding.cause or payment.cause,
        is_strangers=payment.is_strangers and not is_moving,
    )
    # A reversal of the whole is still a dispute, and waits for a person.
    is_contested = payment.reversals and (signal == "dispute" or payment.status == "disputed")
    if 0 < payment.refunded_minor == payment.amount_minor and not is_contested:
        return replace(payment, status="refunded", hold=None)
    if payment.status == "refunded" and (finding.dispute_ref or "").endswith(WON):
        signal = "won" if signal == "dispute" else signal
    if payment.hold and signal != "dispute":
        signal = "under way"
    return replace(payment, status=_TRANSITIONS.get((payment.status, signal), payment.status))


def overridden(payment: Payment, to: Literal["completed", "refunded"]) -> Payment:
    """What a reversal took stays gone, so one that took everything leaves it refunded."""
    refunded = payment.amount_minor if to == "refunded" else payment.refunded_minor
    status: Status = "refunded" if 0 < refunded == payment.amount_minor else to
    return replace(payment, status=status, hold=None, is_verified=True, refunded_minor=refunded)


def with_reversals_returned(payment: Payment) -> Payment:
    """We won the dispute. Each id stays, at nothing, so that no resent notice books it again."""
    return replace(
        payment,
        refunds=payment.refunds | dict.fromkeys(payment.reversals, 0),
        refunded_minor=max(payment.refunded_minor - sum(payment.reversals.values()), 0),
    )


def order_status(payments: Sequence[Payment], paid_by: str | None) -> OrderStatus:
    """`payments` are oldest first. Another attempt never downgrades an order that was paid."""
    statuses = [payment.status for payment in payments if not payment.is_void]
    if own := next((payment.status for payment in payments if payment.id == paid_by), None):
        # Of two charges, either may be the one that is given back.
        is_replaced = own == "refunded" and "completed" in statuses
        return "paid" if is_replaced else _ORDER_BY_ITS_PAYMENT[own]
    if "disputed" in statuses or any(payment.hold for payment in payments):
        return "suspended_payment_review"
    if "refunded" in statuses:
        return "refunded"
    return "payment_failed" if statuses[-1:] == ["failed"] else "pending"


def _with_any_contradiction(payment: Payment, finding: Finding) -> Finding:
    """Another amount for money that is verified already is for a person, as a dispute is."""
    is_about_it = payment.is_verified and finding.provider_ref == payment.provider_ref
    said = finding.amount_minor
    if is_about_it and finding.status == "paid" and said not in (None, payment.amount_minor):
        return dataclasses.replace(finding, dispute_ref=finding.dispute_ref or f"amount {said}")
    return finding


def _signal(payment: Payment, finding: Finding, is_deciding: bool) -> Signal:
    if finding.dispute_ref and finding.dispute_ref not in payment.disputes:
        return "dispute"
    if finding.status == "paid":
        return "success" if is_deciding else "under way"
    if finding.status == "processing":
        return "under way"
    # An earlier, declined capture says nothing about the one that paid.
    is_about_it = not payment.is_verified or finding.provider_ref == payment.provider_ref
    if finding.status == "denied" and is_about_it and "denied" not in payment.disputes:
        return "denial"
    return "failure" if finding.status == "failed" and not payment.is_verified else "nothing"


def _verified(payment: Payment, finding: Finding) -> Payment:
    amount = payment.amount_minor if finding.amount_minor is None else finding.amount_minor
    currency = finding.currency or payment.currency
    hold = "amount_mismatch" if amount != payment.amount_minor else None
    return replace(
        payment,
        is_verified=True,
        hold="currency_mismatch" if currency != payment.currency else hold,
        amount_minor=amount,
        currency=currency,
        gross_minor=finding.gross_minor,
        provider_ref=finding.provider_ref or payment.provider_ref,
        receipt=finding.receipt or payment.receipt,
    )
