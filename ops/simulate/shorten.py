"""From a failing history to the least of it that still fails."""

from dataclasses import dataclass, replace

from ops.simulate.outcome import History, Outcome
from ops.simulate.world import Workshop


@dataclass(frozen=True)
class Failure:
    """`history` reproduces `outcome`."""

    history: History
    outcome: Outcome


def shorten(workshop: Workshop, failure: Failure) -> Failure:
    """Run the purchase alone, then drop each fault without which it breaks the same rule."""
    number, rule = failure.outcome.number, failure.outcome.violations[0].rule

    def attempt(faults: frozenset[str] | None) -> Failure | None:
        history = replace(failure.history, purchase=number, only_faults=faults)
        outcome = workshop.play(history)[-1]
        if all(violation.rule != rule for violation in outcome.violations):
            return None
        return Failure(replace(history, only_faults=frozenset(outcome.faults)), outcome)

    shortest = attempt(failure.history.only_faults) if number else None
    if shortest is None:
        return failure  # it takes the other purchases too
    for fault in reversed(shortest.outcome.faults):
        if fault in shortest.outcome.faults:
            shortest = attempt(frozenset(shortest.outcome.faults) - {fault}) or shortest
    return shortest
