"""What a gateway's own records say about one attempt."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from paystream.effects.model import Details
from paystream.effects.replies import excerpt

WON = ":won"
"""Ends the `dispute_ref` of a dispute that we won. What it took may have come back."""


@dataclass(frozen=True, kw_only=True)
class Finding(Details):
    """The gateway's word on an attempt. What it leaves None or empty changes nothing."""

    status: Literal["pending", "processing", "paid", "failed", "denied"]
    """`denied` is a failure that can also take back money which was reported as paid."""
    attempt_ref: str | None = None
    provider_ref: str | None = None
    receipt: str | None = None
    order_id: str | None = None
    attempt_id: str | None = None
    """Our reference in the gateway's record: an order's id, or an attempt's."""
    amount_minor: int | None = None
    currency: str | None = None
    gross_minor: int | None = None
    refunds: Mapping[str, int] = field(default_factory=dict)
    """Amounts by the gateway's refund id. Each id counts once."""
    refunded_minor: int = 0
    """Or a running total, which never lowers ours."""
    refund_failure: str | None = None
    dispute_ref: str | None = None
    """If it is also among `refunds`, the dispute has taken that amount."""
    payload: str | None = field(default=None, repr=False)
    is_approved: bool = False
    """With `pending`: the buyer has agreed, and the gateway's `collect` would take the money."""
    is_idle: bool = False
    """With `pending`: no capture or prompt of ours can still take money."""
    cause: str | None = None
    """The gateway's code for why it is not paid. The buyer's browser is told."""
    doubt: str | None = None
    """Why it may be paid all the same. It is asked about again, and shown to a person."""
    warning: str | None = None
    """Something that a person must hear of, and that the books cannot follow."""

    def is_for(self, order_id: str, amount_minor: int, currency: str) -> bool:
        wanted = order_id, amount_minor, currency
        return (self.order_id, self.amount_minor, self.currency) == wanted


def strange_word(word: object) -> str:
    """The `doubt` for a status that the gateway's documents do not have."""
    return f"has a status that we do not know, {excerpt(str(word), 40)}: look it up"


@dataclass(frozen=True)
class Stray(Details):
    """A finding that names no order. The payment module may know its `provider_ref`."""

    finding: Finding
    instrument: str | None = None
    """What the payment module would have paid it with. Set only if the money reached us."""
    parent_ref: str | None = None
    """Of a refund: the payment that it was of."""
