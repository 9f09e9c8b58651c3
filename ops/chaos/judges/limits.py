"""The kinds of damage, and the floor and the ceiling that every flow is held to.

Doing nothing, or handing everything to a person, repeats and loses nothing. These make it damage.
"""

from collections.abc import Collection, Mapping

from ops.chaos.judges.evidence import Chore, TurnedAway

DAMAGE = ("lost", "repeated", "unapproved", "wrong", "below_floor", "over_ceiling", "unexplained")
LIMITS = ("completed", "floor", "left_to_a_person", "ceiling")
GAVE_UP = ("gave_up", "gave_up_explained")


def allowance(payments: int) -> int:
    """For what a starved machine does with no fault in force, such as letting a lease run out."""
    return 2 + payments // 200


def limits(
    *,
    due: int,
    completed: int,
    chores: Collection[Chore],
    unknowns_explained: int,
    turned_away: Collection[TurnedAway] = (),
    unexplained: int = 0,
) -> dict[str, int]:
    """`due` payments would complete with no fault. `unexplained` adds a flow's own such cases.

    Faults overlap for most of a run, so on paper they can explain nearly anything. They never
    excuse more than half, apart from buyers who wait for a person.
    """
    slack, half = allowance(due), due // 2
    ceiling = min(unknowns_explained, half) + slack
    excused = sum(it.would_pay and it.is_explained for it in turned_away)
    # One frozen sink can strand most buyers of a short run. The ceiling answers for those.
    free = due - sum(it.would_pay and it.waits_for_a_person for it in turned_away)
    least = max(free - free // 2, min(due, 1))
    floor = max(due - excused - min(len(chores), ceiling) - slack, least)
    # No fault makes a provider refuse a call or contradict itself.
    unexplained += sum(chore.kind in ("dead", "review") for chore in chores)
    unexplained += sum(not it.is_explained for it in turned_away)
    return {
        "completed": completed,
        "floor": floor,
        "left_to_a_person": len(chores),
        "ceiling": ceiling,
        "below_floor": max(floor - completed, 0),
        "over_ceiling": max(len(chores) - ceiling, 0),
        "unexplained": max(unexplained - slack, 0),
    }


def totals_of(flows: Collection[Mapping[str, int]], strays: int = 0) -> dict[str, int]:
    """`strays` were left to a person by no flow under test, such as dead letters of sound records.

    Each flow meets its own limits, so one's surplus covers no other's shortfall.
    """
    keys = (*DAMAGE, "unknown", *LIMITS, *GAVE_UP)
    totals = {key: sum(flow.get(key, 0) for flow in flows) for key in keys}
    totals["unexplained"] += max(strays - allowance(totals["completed"]), 0)
    return totals


def count_turned_away(buyers: Collection[TurnedAway]) -> dict[str, int]:
    return {"gave_up": len(buyers), "gave_up_explained": sum(it.is_explained for it in buyers)}
