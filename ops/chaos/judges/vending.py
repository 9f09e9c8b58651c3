"""Each paid code is dispensed or refunded, and its money goes to its own machine's owner."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ops.chaos.judges.evidence import Announcement, Chore, TurnedAway, repeats
from ops.chaos.judges.limits import Verdict, count_turned_away, limits

JAMS, WALKS_AWAY = "jams", "walks away"


class Terms(NamedTuple):
    owner: str
    reference: str
    amount_minor: int


class Order(NamedTuple):
    """In Mercado Pago's records."""

    terms: Terms
    status: str


class Sale(NamedTuple):
    """A buyer who got a code."""

    story: str
    terms: Terms
    order_id: str
    """As the code names it."""
    is_dispensed: bool = False
    is_told_again: bool = False
    """The machine heard "paid" after the trade had ended."""


@dataclass(frozen=True)
class Evidence:
    stories: Sequence[str]
    sales: Sequence[Sale]
    orders: Mapping[str, Order]
    announcements: Sequence[Announcement]
    turned_away: Sequence[TurnedAway] = ()
    chores: Sequence[Chore] = ()
    unknowns_explained: int = 0


def judge(evidence: Evidence) -> Verdict:
    orders, sales = evidence.orders, evidence.sales
    paid = {key for key, it in orders.items() if it.status in ("processed", "refunded")}
    refunded = {key for key, it in orders.items() if it.status == "refunded"}
    jammed = {it.order_id for it in sales if it.story == JAMS} & paid
    dispensed = [it.order_id for it in sales if it.is_dispensed]
    expected = {
        (kind, key, orders[key].terms.reference, orders[key].terms.amount_minor)
        for kind, keys in (("completed", paid), ("refunded", jammed))
        for key in keys
    }
    announced = [
        (e.kind, e.payment_id, e.reference, e.amount_minor) for e in evidence.announcements
    ]
    served = set(dispensed) | refunded
    verdict = limits(
        due=sum(story != WALKS_AWAY for story in evidence.stories),
        completed=len(paid & served),
        unfinished=[
            *(
                s.terms.reference
                for s in sales
                if s.story != WALKS_AWAY and s.order_id not in served
            ),
            *(it.buyer for it in evidence.turned_away if it.would_pay),
        ],
        chores=evidence.chores,
        unknowns_explained=evidence.unknowns_explained,
        turned_away=evidence.turned_away,
    )
    verdict.update(
        count_turned_away(evidence.turned_away),
        sales=len(evidence.stories),
        without_a_qr=len(evidence.stories) - len(sales),
        paid=len(paid),
        dispensed=len(dispensed),
        refunded=len(refunded),
    )
    blame = verdict.blame
    blame("lost", "not announced", expected - set(announced))
    blame("lost", "paid, and neither dispensed nor refunded", paid - served)
    blame("repeated", "announced again", repeats(announced))
    blame("repeated", "ordered again", repeats(it.terms.reference for it in orders.values()))
    blame("repeated", "dispensed again", repeats(dispensed))
    blame("repeated", "told to dispense again", (it.order_id for it in sales if it.is_told_again))
    blame("unapproved", "dispensed", set(dispensed) - paid)
    blame("wrong", "announced untruly", set(announced) - expected)
    blame("wrong", "refunded with no jam", refunded - jammed)
    others = (
        it for it in sales if it.order_id not in orders or orders[it.order_id].terms != it.terms
    )
    blame("wrong", "not its own order", (it.terms.reference for it in others))
    return verdict
