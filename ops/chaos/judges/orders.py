"""Each order ends as its gateway's own records say, with its own money, goods and vendor."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ops.chaos.judges.evidence import Announcement, Chore, TurnedAway
from ops.chaos.judges.limits import Verdict, count_turned_away, limits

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
    def name(self) -> str:
        return f"{self.order_id} ({self.gateway}, {self.story})"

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
    refund_answer: str = ""

    @property
    def is_collected(self) -> bool:
        return self.expected[0] in _COLLECTED


@dataclass(frozen=True)
class Evidence:
    sales: Sequence[Sale]
    stock_taken: Mapping[str, int]
    announcements: Sequence[Announcement]
    turned_away: Sequence[TurnedAway] = ()
    overpaid_refunds: Sequence[str] = ()
    settled_by_hand: int = 0
    chores: Sequence[Chore] = ()
    unknowns_explained: int = 0


def judge(evidence: Evidence) -> Verdict:
    sales = evidence.sales
    announced: dict[tuple[str, str], list[int]] = {}
    for it in evidence.announcements:
        announced.setdefault((it.reference, it.kind), []).append(it.amount_minor)
    completed = {it.buyer for it in sales if it.is_collected and it.status in it.expected}
    willing = {sale.buyer for sale in sales if sale.buyer.would_pay}
    unmade = (it for it in sales if it.refund_asked and not it.refund_made)
    verdict = limits(
        due=len(willing),
        completed=len(completed),
        unfinished=(it.name for it in willing - completed),
        chores=evidence.chores,
        unknowns_explained=evidence.unknowns_explained,
        turned_away=evidence.turned_away,
        unexplained=[f"{it.buyer.name}: no refund was made; {it.refund_answer}" for it in unmade],
    )
    for sale in sales:
        order_id = sale.buyer.order_id
        paid, refunded = (announced.get((order_id, it), []) for it in ("completed", "refunded"))
        for damage, why, is_so in _checks(sale, paid, refunded):
            verdict.blame(damage, why, [sale.buyer.name] if is_so else [])
    sold = Counter(sale.buyer.sku for sale in sales for _ in range(sale.stock_movements))
    miscounted = (sku for sku, taken in evidence.stock_taken.items() if taken != sold[sku])
    verdict.blame("wrong", "its stock differs from its sales", miscounted)
    verdict.blame("repeated", "refunded past its total", evidence.overpaid_refunds)
    verdict.update(Counter(sale.status for sale in sales), orders=len(sales), sold=sold.total())
    verdict.update(count_turned_away(evidence.turned_away), unknown=evidence.settled_by_hand)
    return verdict


def _checks(sale: Sale, paid: list[int], refunded: list[int]) -> list[tuple[str, str, bool]]:
    """`paid` and `refunded` are the amounts that were announced."""
    rows = len(sale.finance), len(sale.payouts), sale.stock_movements, len(paid)
    booked = f"its finance rows, payouts, stock movements and events number {rows}"
    expected = sale.expected[0]
    differs = f"{sale.status} where {expected} is due, or another's amount or vendor"
    return [
        ("wrong", differs, not _is_right(sale, [*paid, *refunded])),
        ("wrong", "announced as refunded", bool(refunded) and expected not in ("refunded", HELD)),
        ("lost", booked, sale.is_collected and 0 in rows),
        ("lost", "its refund was not announced", expected == "refunded" and not refunded),
        ("unapproved", booked, expected in UNPAID and any(rows)),
        ("unapproved", "refunded unasked", sale.refund_made and not sale.refund_asked),
        ("repeated", "booked or announced again", max(*rows, sale.completions, len(refunded)) > 1),
    ]


def _is_right(sale: Sale, announced: Sequence[int]) -> bool:
    buyer = sale.buyer
    return (
        sale.status in sale.expected
        and {sale.asked_minor, *sale.finance, *announced} <= {None, buyer.total_minor}
        and set(sale.payouts) <= {(buyer.vendor, buyer.total_minor)}
    )
