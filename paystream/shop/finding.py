"""What a gateway's own records say about one attempt."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal


@dataclass(frozen=True, kw_only=True)
class Finding:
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
    payload: str | None = field(default=None, repr=False)
