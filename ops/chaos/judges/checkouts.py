"""Each buyer pays their own total from their own wallet, and gets one order, saved and posted."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any, NamedTuple

from ops.chaos.judges.carts import Script, is_right
from ops.chaos.judges.evidence import Announcement, Chore, TurnedAway, repeats
from ops.chaos.judges.limits import Verdict, count_turned_away, limits


class Terms(NamedTuple):
    token: str
    payer: str
    """An email address."""
    total: Decimal


class Buyer(NamedTuple):
    terms: Terms
    would_pay: bool


@dataclass(frozen=True)
class Evidence:
    buyers: Sequence[Buyer]
    pages: Mapping[str, Terms]
    """By cart, what Moola's records say of the page that its buyer was sent to."""
    fluid_payments: Sequence[str]
    """The cart of each."""
    orders: Mapping[int, str]
    """The cart of each Fluid order, by its id in ByDesign."""
    customers: Sequence[Sequence[str]]
    """The email addresses that each system holds."""
    saves: Sequence[dict[str, Any]]
    posted: Collection[int]
    recorded: Collection[str]
    announcements: Sequence[Announcement]
    stuck: Collection[str] = ()
    """Carts with a call to ByDesign that a person must settle."""
    turned_away: Sequence[TurnedAway] = ()
    settled_by_hand: int = 0
    chores: Sequence[Chore] = ()
    unknowns_explained: int = 0


def judge(evidence: Evidence) -> Verdict:
    terms = {it.terms.token: it.terms for it in evidence.buyers}
    willing = {it.terms.token for it in evidence.buyers if it.would_pay}
    paid = willing & evidence.pages.keys()
    ordered = list(evidence.orders.values())
    saved = [evidence.orders.get(it["OrderID"]) for it in evidence.saves]
    posted = {evidence.orders.get(order) for order in evidence.posted}
    completions = [it for it in evidence.announcements if it.kind == "completed"]
    announced = [it.reference for it in completions]
    steps: dict[str, Collection[str | None]] = {
        "paid at Fluid": evidence.fluid_payments,
        "ordered": ordered,
        "saved": saved,
        "posted": posted,
        "announced": announced,
        "recorded": evidence.recorded,
    }
    completed = paid.intersection(*steps.values())
    verdict = limits(
        due=len(willing),
        completed=len(completed),
        unfinished=willing - completed,
        chores=evidence.chores,
        unknowns_explained=evidence.unknowns_explained,
        turned_away=evidence.turned_away,
    )
    verdict.update(
        count_turned_away(evidence.turned_away),
        checkouts=len(evidence.pages),
        paid=len(paid),
        fluid_payments=len(evidence.fluid_payments),
        fluid_orders=len(ordered),
        unknown=evidence.settled_by_hand,
        with_an_unknown_save=len(evidence.stuck),
    )
    blame = verdict.blame
    for token in sorted(paid - completed - set(evidence.stuck).intersection(ordered)):
        missed = next(step for step, tokens in steps.items() if token not in tokens)
        blame("lost", f"not {missed}", [token])
    for step, tokens in steps.items():
        blame("repeated", f"{step} again", repeats(tokens))
    for emails in evidence.customers:
        blame("repeated", "made a customer again", repeats(emails))
    blame("unapproved", "not paid for", {it for step in steps.values() for it in step} - paid)
    pages, saves = evidence.pages.items(), zip(saved, evidence.saves, strict=True)
    blame("wrong", "not its own page", (token for token, it in pages if it != terms[token]))
    spoiled = (t for t, save in saves if t in terms and not _is_its_save(save, terms[t]))
    blame("wrong", "not its own Save", spoiled)
    known = (it for it in completions if it.reference in terms)
    untrue = (it for it in known if it.amount_minor != terms[it.reference].total * 100)
    blame("wrong", "announced untruly", untrue)
    return verdict


def _is_its_save(save: dict[str, Any], terms: Terms) -> bool:
    owed = {save["ReferenceNumber"]: terms.total}
    return is_right(save, Script(terms.token, save["OrderID"], owed=owed))
