"""What names a history, and what comes of it. Both travel between processes."""

from collections.abc import Sequence
from dataclasses import dataclass
from shlex import join

from ops.simulate.purchase import Purchase, Violation


@dataclass(frozen=True)
class History:
    """All that decides what happens."""

    seed: int
    payments: int
    flow: str | None = None
    sabotage: str | None = None
    purchase: int | None = None
    """Only this one of them."""
    only_faults: frozenset[str] | None = None

    @property
    def numbers(self) -> Sequence[int]:
        return [self.purchase] if self.purchase else range(1, self.payments + 1)

    @property
    def command(self) -> str:
        faults = None if self.only_faults is None else ",".join(sorted(self.only_faults))
        options = {
            "--seed": self.seed,
            "--payments": None if self.purchase else self.payments,
            "--flow": self.flow,
            "--sabotage": self.sabotage,
            "--purchase": self.purchase,
            "--only-faults": faults,
        }
        given = (str(part) for pair in options.items() if pair[1] is not None for part in pair)
        return f"python -m ops.simulate {join(given)}"


@dataclass(frozen=True)
class Outcome:
    """Of one purchase. Number 0 holds what concerns none of them."""

    number: int
    flow: str
    is_polite: bool
    for_a_person: bool
    faults: Sequence[str]
    violations: Sequence[Violation]
    events: Sequence[tuple[float, str]]

    @classmethod
    def of(cls, purchase: Purchase, flow: str, for_a_person: bool) -> "Outcome":
        told = purchase.faults, purchase.violations, purchase.history
        return cls(purchase.number, flow, purchase.is_polite, for_a_person, *told)
