"""The true ledger that the gateways' models keep: every movement of money, by purchase."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Literal

from ops.simulate.model import Model
from ops.simulate.purchase import Purchase, Stage

Kind = Literal["collection", "reservation", "release", "refund", "reversal", "payout"]
State = Literal["pending", "made", "failed"]


@dataclass(eq=False)
class Movement:
    """A refund is the merchant's doing, and a reversal the payer's side's."""

    id: str
    kind: Kind
    amount_minor: int
    effect_key: str = ""
    """Of the call of ours that made it. Empty if a buyer, a bank or the back office did."""
    order_id: str | None = None
    parent: "Movement | None" = None
    children: list["Movement"] = field(default_factory=list)
    state: State = "pending"
    was_made: bool = False
    """It stays true if the provider takes its word back."""
    was_denied: bool = False
    """The provider has called it failed, whatever it has done since."""
    is_disputed: bool = False

    def end(self, *, is_made: bool) -> "Movement":
        self.state = "made" if is_made else "failed"
        self.was_made |= is_made
        self.was_denied |= not is_made
        return self

    @property
    def returned_minor(self) -> int:
        return sum(child.amount_minor for child in self.children if child.state == "made")

    @property
    def left_minor(self) -> int:
        """What can still be refunded, reversed or captured."""
        taken = sum(child.amount_minor for child in self.children if child.state != "failed")
        return self.amount_minor - taken if self.state == "made" else 0

    @property
    def kept_minor(self) -> int:
        """What it adds to the merchant's money. A dispute freezes all of it."""
        if self.state != "made" or self.is_disputed:
            return 0
        if self.kind == "collection":
            return self.amount_minor - self.returned_minor
        return -self.amount_minor if self.kind == "payout" else 0


class Gateway(Model):
    def __init__(self, stage: Stage) -> None:
        super().__init__(stage)
        self.ledgers: defaultdict[Purchase, list[Movement]] = defaultdict(list)
        self.movements: dict[str, Movement] = {}

    def enter(self, purchase: Purchase, movement: Movement) -> Movement:
        self.ledgers[purchase].append(movement)
        self.movements[movement.id] = movement
        if movement.parent:
            movement.parent.children.append(movement)
        purchase.note(f"{self.host} enters {movement.kind} {movement.id}: {movement.amount_minor}")
        return movement

    def end(self, purchase: Purchase, movement: Movement, *, is_made: bool) -> Movement:
        movement.end(is_made=is_made)
        purchase.note(f"{self.host} has {movement.state} {movement.kind} {movement.id}")
        return movement


def kept(movements: Iterable[Movement]) -> int:
    return sum(movement.kept_minor for movement in movements)


def is_settled(movements: Iterable[Movement]) -> bool:
    return not any(movement.state == "pending" or movement.is_disputed for movement in movements)
