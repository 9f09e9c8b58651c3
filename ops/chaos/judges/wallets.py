"""Each wallet holds what its own requests and Cardcom's records add up to."""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ops.chaos.judges.evidence import Announcement, Chore, repeats
from ops.chaos.judges.limits import Verdict, limits

AT_THE_GATEWAY = {
    "fundings": "charge",
    "purchases": "charge",
    "billing charge": "charge",
    "withdrawals": "payout",
    "refund": "refund",
}
_SIGNS = {"charge": 1, "payout": -1, "refund": -1}


class Request(NamedTuple):
    """No two have the same amount, so the amount says which one a record belongs to."""

    action: str
    owner: str
    other: str
    amount: int

    @property
    def card_holder(self) -> str:
        return self.other if self.action in ("purchases", "refund") else self.owner


class Movement(NamedTuple):
    """A transaction in Cardcom's records."""

    kind: str
    card_holder: str
    amount: int


@dataclass(frozen=True)
class Evidence:
    requests: Sequence[Request]
    opening: Mapping[str, int]
    """Credits that cover all that these owners spend. The others may run short."""
    transferred: Collection[int]
    """The amounts of the transfers that were answered as made."""
    movements: Sequence[Movement]
    balances: Mapping[str, int]
    reserved: Mapping[str, int]
    """What is still held or incoming."""
    announcements: Sequence[Announcement]
    audit_differences: int = 0
    settled_by_hand: int = 0
    chores: Sequence[Chore] = ()
    unknowns_explained: int = 0


def judge(evidence: Evidence) -> Verdict:
    asked = {it.amount: it for it in evidence.requests}
    moved = [it.amount for it in evidence.movements]
    held = sum(evidence.balances.values()) - sum(evidence.opening.values())
    net = sum(_SIGNS.get(it.kind, 0) * it.amount for it in evidence.movements)
    owed = _balances_owed(evidence, asked)
    announced = [it.amount_minor for it in evidence.announcements if it.kind != "failed"]
    due = {
        it.amount
        for it in evidence.requests
        if AT_THE_GATEWAY.get(it.action) == "charge" or it.owner in evidence.opening
    }
    completed = due & {*moved, *evidence.transferred}

    def requests(amounts: Iterable[int]) -> list[object]:
        return [asked.get(it, f"an amount of {it}") for it in amounts]

    verdict = limits(
        due=len(due),
        completed=len(completed),
        unfinished=requests(due - completed),
        chores=evidence.chores,
        unknowns_explained=evidence.unknowns_explained,
    )
    verdict.update(
        requests=sum(it.action != "refund" for it in evidence.requests),
        gateway_transactions=len(moved),
        in_wallets_minor=held,
        net_at_gateway_minor=net,
        unknown=evidence.settled_by_hand,
    )
    blame = verdict.blame
    blame("lost", f"they gained {held}, and Cardcom {net}", ["all wallets"] if held != net else [])
    blame("lost", "money is still reserved", (o for o, it in evidence.reserved.items() if it))
    blame("lost", "not announced", requests(set(moved) - set(announced)))
    blame("repeated", "moved again", requests(repeats(moved)))
    blame("repeated", "announced again", requests(repeats(announced)))
    blame("unapproved", "moved", requests(set(moved) - asked.keys()))
    blame("wrong", "it found a difference", ["wallet audit"] * evidence.audit_differences)
    for owner, balance in evidence.balances.items():
        if balance != owed[owner] or balance < 0:
            blame("wrong", f"holds {balance}, and is owed {owed[owner]}", [owner])
    for it in evidence.movements:
        request = asked.get(it.amount)
        if request and it[:2] != (AT_THE_GATEWAY.get(request.action), request.card_holder):
            blame("wrong", f"made as {it}", [request])
    blame("wrong", "announced, and not moved", requests(set(announced) - set(moved)))
    return verdict


def _balances_owed(evidence: Evidence, asked: Mapping[int, Request]) -> Counter[str]:
    owed = Counter(evidence.opening)
    for movement in evidence.movements:
        if request := asked.get(movement.amount):
            owed[request.owner] += _SIGNS.get(movement.kind, 0) * movement.amount
    for amount in evidence.transferred:
        owed[asked[amount].owner] -= amount
        owed[asked[amount].other] += amount
    return owed
