"""Each order ends as its gateway's own records say, with its own money, goods and vendor."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ops.chaos.judges.evidence import Announcement, Chore, TurnedAway
from ops.chaos.judges.limits import count_turned_away, limits

HELD = "suspended_payment_review"
UNPAID = ("pending", "payment_failed")
_COLLECTED = ("paid", "refunded", HELD)


class Buyer(NamedTuple):
    order_id: str
    gateway: str
    story: str
    total_minor: int
    sku: str
    vendor: str

    @property
    def would_pay(self) -> bool:
        return self.story not in ("decline", "abandon")


@dataclass(frozen=True)
class Sale:
    buyer: Buyer
    expected: tuple[str, ...]
    """The statuses that the gateway's records allow."""
    status: str
    asked_minor: int | None = None
    """What the gateway was told to collect."""
    finance: Sequence[int] = ()
    payouts: Sequence[tuple[str, int]] = ()
    """Each vendor's share, with its commission."""
    stock_movements: int = 0
    completions: int = 0
    refund_asked: bool = False
    refund_made: bool = False

    @property
    def is_collected(self) -> bool:
        return self.expected[0] in _COLLECTED


@dataclass(frozen=True)
class Evidence:
    sales: Sequence[Sale]
    stock_taken: Mapping[str, int]
    announcements: Sequence[Announcement]
    turned_away: Sequence[TurnedAway] = ()
    overpaid_refunds: int = 0
    settled_by_hand: int = 0
    chores: Sequence[Chore] = ()
    unknowns_explained: int = 0


def judge(evidence: Evidence) -> dict[str, int]:
    sales = evidence.sales
    announced: dict[tuple[str, str], list[int]] = {}
    for it in evidence.announcements:
        announced.setdefault((it.reference, it.kind), []).append(it.amount_minor)
    counts = Counter(sale.status for sale in sales)
    for sale in sales:
        order_id = sale.buyer.order_id
        paid, refunded = (announced.get((order_id, it), []) for it in ("completed", "refunded"))
        rows = len(sale.finance), len(sale.payouts), sale.stock_movements, len(paid)
        counts["sold"] += sale.stock_movements
        counts["wrong"] += not _is_right(sale, [*paid, *refunded])
        counts["wrong"] += bool(refunded) and sale.expected[0] not in ("refunded", HELD)
        counts["lost"] += sale.is_collected and 0 in rows
        counts["lost"] += sale.expected[0] == "refunded" and not refunded
        counts["unapproved"] += sale.expected[0] in UNPAID and any(rows)
        counts["unapproved"] += sale.refund_made and not sale.refund_asked
        counts["repeated"] += max(*rows, sale.completions, len(refunded)) > 1
    sold = Counter(sale.buyer.sku for sale in sales for _ in range(sale.stock_movements))
    counts["wrong"] += sum(taken != sold[sku] for sku, taken in evidence.stock_taken.items())
    counts["repeated"] += evidence.overpaid_refunds
    return {
        "orders": len(sales),
        **counts,
        "unknown": evidence.settled_by_hand,
        **count_turned_away(evidence.turned_away),
        **limits(
            due=sum(sale.buyer.would_pay for sale in sales),
            completed=sum(it.is_collected and it.status in it.expected for it in sales),
            chores=evidence.chores,
            unknowns_explained=evidence.unknowns_explained,
            turned_away=evidence.turned_away,
            unexplained=sum(sale.refund_asked and not sale.refund_made for sale in sales),
        ),
    }


def _is_right(sale: Sale, announced: Sequence[int]) -> bool:
    buyer = sale.buyer
    return (
        sale.status in sale.expected
        and {sale.asked_minor, *sale.finance, *announced} <= {None, buyer.total_minor}
        and set(sale.payouts) <= {(buyer.vendor, buyer.total_minor)}
    )
