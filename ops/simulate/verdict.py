"""What a judge is shown of one purchase at rest, and how it reports."""

from collections.abc import Sequence
from dataclasses import dataclass

from ops.simulate.purchase import Purchase
from paystream.db.database import Session
from paystream.operating.lists import DecisionRow
from schemas.events import PaymentEvent


def net_of(events: Sequence[PaymentEvent]) -> int:
    """The money that these say we hold."""
    signs = {"completed": 1, "refunded": -1, "disputed": -1}
    return sum(signs.get(event.kind, 0) * event.amount_minor for event in events)


@dataclass(frozen=True)
class Verdict:
    purchase: Purchase
    session: Session
    """To read our books with."""
    decisions: Sequence[DecisionRow]
    """The open ones that concern this purchase."""
    decided: Sequence[tuple[DecisionRow, str]]
    """Those that the operator has closed, with the choice: a person has been told of these."""
    events: Sequence[PaymentEvent]
    """Its records in `payments.events`, each id once."""

    def total(self, *kinds: str) -> int:
        return sum(event.amount_minor for event in self.events if event.kind in kinds)

    def same_money(self, what: str, theirs: object, ours: object) -> None:
        """Rule 1: they are equal, or an open decision names this purchase."""
        if theirs != ours and not self.decisions:
            self.purchase.fail(1, f"{what}: the provider has {theirs}, our books have {ours}")

    def require(self, rule: int, holds: object, otherwise: str) -> None:
        """No open decision excuses this."""
        if not holds:
            self.purchase.fail(rule, otherwise)
