"""Showing that the simulator can fail."""

from ops.simulate.flow import Flow, Sabotage
from ops.simulate.flows import all_flows
from ops.simulate.outcome import History, Outcome
from ops.simulate.purchase import CRASH
from ops.simulate.world import Workshop

SEED = 1


def all_sabotages() -> dict[str, tuple[Flow, Sabotage]]:
    flows = all_flows().values()
    return {sabotage.name: (flow, sabotage) for flow in flows for sabotage in flow.sabotages}


def catch(workshop: Workshop, name: str) -> int:
    """How many purchases break a rule under it. 0 if the first of them does so without it too."""
    flow, sabotage = all_sabotages()[name]
    outcomes = workshop.play(History(SEED, sabotage.payments, flow.name, name))
    failed = [outcome.number for outcome in outcomes[1:] if _breaks_a_rule(outcome)]
    if not failed:
        return 0
    honest = workshop.play(History(SEED, sabotage.payments, flow.name, purchase=failed[0]))
    return 0 if _breaks_a_rule(honest[-1]) else len(failed)


def _breaks_a_rule(outcome: Outcome) -> bool:
    """A patch that only makes the code crash shows nothing."""
    return any(violation.rule != CRASH for violation in outcome.violations)
