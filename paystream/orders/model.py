"""An order, and the division of its money."""

from collections import Counter
from collections.abc import Mapping, Sequence
from datetime import datetime
from decimal import Decimal
from typing import Literal, NamedTuple

from msgspec import Struct

from paystream.orders.states import OrderStatus

FLOW = "orders"
BOOKKEEPING = ("mark_paid", "commit_stock", "record_finance", "clear_cart", "vendor_payouts")
"""The listeners that write our own books."""


class Item(Struct, frozen=True):
    sku: str
    quantity: int
    vendor: str | None = None
    amount_minor: int | None = None
    """The line's total. It weighs the vendor's share."""


class Order(Struct, frozen=True, kw_only=True):
    id: str
    total_minor: int
    currency: str
    items: tuple[Item, ...] = ()
    contact: dict[str, str]
    cart_id: str | None = None
    wallet_id: str | None = None
    token: str = ""
    status: OrderStatus = "pending"
    paid_by: str | None = None
    reservation: Literal["held", "released", "committed"] = "held"
    paid_at: datetime | None = None

    @property
    def quantities(self) -> Counter[str]:
        counted: Counter[str] = Counter()
        for item in self.items:
            counted[item.sku] += item.quantity
        return counted


class Share(NamedTuple):
    vendor: str
    """Empty for the shop's own goods."""
    payout_minor: int
    commission_minor: int


def entity_of(order_id: str) -> str:
    return f"order:{order_id}"


def shares(amount_minor: int, items: Sequence[Item], commission_percent: Decimal) -> list[Share]:
    """Payouts and commissions add up to the amount, to the cent."""
    by_price = all(item.amount_minor for item in items)
    weights: Counter[str] = Counter()
    for item in items:
        weights[item.vendor or ""] += (item.amount_minor or 0) if by_price else item.quantity
    divided = []
    for vendor, gross in _apportion(amount_minor, weights).items():
        commission = int(gross * commission_percent / 100 + Decimal("0.5")) if vendor else gross
        divided.append(Share(vendor, gross - commission, commission))
    return divided


def _apportion(amount: int, weights: Mapping[str, int]) -> dict[str, int]:
    """By largest remainder, with ties broken by name."""
    whole = sum(weights.values())
    exact = {name: divmod(amount * weight, whole) for name, weight in sorted(weights.items())}
    spare = amount - sum(floor for floor, _ in exact.values())
    lucky = sorted(exact, key=lambda name: -exact[name][1])[:spare]
    return {name: floor + (name in lucky) for name, (floor, _) in exact.items()}
