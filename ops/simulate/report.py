"""The figures of a run, and a failure in words."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from datetime import timedelta

from ops.simulate.outcome import History, Outcome
from ops.simulate.shorten import Failure

COUNTS = ("payments", "polite", "faults", "violations", "for_a_person")
_IDS_AND_AMOUNTS = re.compile(r"[\w-]*\d[\w-]*")


@dataclass
class Tally:
    counts: Counter[tuple[str, str]] = field(default_factory=Counter)
    """By flow and one of `COUNTS`. `violations` counts purchases that have any."""
    kinds: Counter[str] = field(default_factory=Counter)
    examples: dict[str, Failure] = field(default_factory=dict)
    """The first failure of each kind."""

    @classmethod
    def of(cls, history: History, outcomes: Sequence[Outcome]) -> "Tally":
        tally = cls()
        for outcome in outcomes:
            found = (1, outcome.is_polite, len(outcome.faults)) if outcome.number else (0, 0, 0)
            figures = (*found, bool(outcome.violations), outcome.for_a_person)
            for name, figure in zip(COUNTS, figures, strict=True):
                if figure:
                    tally.counts[outcome.flow or "none", name] += figure
            if outcome.violations:
                rule, text = outcome.violations[0]
                kind = f"{outcome.flow}, rule {rule}: {_IDS_AND_AMOUNTS.sub('N', text)[:160]}"
                tally.kinds[kind] += 1
                tally.examples.setdefault(kind, Failure(history, outcome))
        return tally

    def add(self, other: "Tally") -> None:
        self.counts.update(other.counts)
        self.kinds.update(other.kinds)
        self.examples = other.examples | self.examples

    def total(self, name: str) -> int:
        return sum(count for (_, counted), count in self.counts.items() if counted == name)

    def by_flow(self) -> dict[str, dict[str, int]]:
        flows = sorted({flow for flow, _ in self.counts})
        return {flow: {name: self.counts[flow, name] for name in COUNTS} for flow in flows}


def told(history: History, outcome: Outcome) -> Iterator[str]:
    manner = "polite" if outcome.is_polite else "hostile"
    yield f"seed {history.seed}, purchase {outcome.number} ({outcome.flow}, {manner})"
    yield f"  {history.command}"
    for seconds, text in outcome.events:
        yield f"  {timedelta(seconds=round(seconds))!s:>17}  {text}"
