"""The kinds of damage, and the floor and the ceiling that every flow is held to.

Doing nothing, or handing everything to a person, repeats and loses nothing. These make it damage.
"""

from collections.abc import Collection, Iterable, Mapping

from ops.chaos.judges.evidence import Chore, TurnedAway

DAMAGE = ("lost", "repeated", "unapproved", "wrong", "below_floor", "over_ceiling", "unexplained")
LIMITS = ("completed", "floor", "left_to_a_person", "ceiling")
GAVE_UP = ("gave_up", "gave_up_explained")


class Verdict(dict[str, int]):
    """A flow's counts, and for each kind of damage, what did it."""

    def __init__(self) -> None:
        super().__init__(dict.fromkeys(DAMAGE, 0))
        self.culprits: dict[str, list[str]] = {}

    def blame(self, damage: str, why: str, names: Iterable[object]) -> None:
        """Each counts once."""
        found = sorted(f"{name}: {why}" for name in names)
        self.count(damage, len(found), found)

    def count(self, damage: str, amount: int, suspects: Iterable[str]) -> None:
        """For a limit, which all the suspects pass together."""
        if amount > 0:
            self[damage] += amount
            self.culprits.setdefault(damage, []).extend(suspects)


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
    unfinished: Iterable[object] = (),
    unexplained: Iterable[str] = (),
) -> Verdict:
    """`due` payments would complete with no fault, and `unfinished` names those that did not.

    `unexplained` adds a flow's own such cases. Faults overlap for most of a run, so on paper
    they can explain nearly anything. They never excuse more than half, apart from buyers who wait
    for a person.
    """
    slack, half = allowance(due), due // 2
    ceiling = min(unknowns_explained, half) + slack
    excused = sum(it.would_pay and it.is_explained for it in turned_away)
    # One frozen sink can strand most buyers of a short run. The ceiling answers for those.
    free = due - sum(it.would_pay and it.waits_for_a_person for it in turned_away)
    least = max(free - free // 2, min(due, 1))
    floor = max(due - excused - min(len(chores), ceiling) - slack, least)
    # No fault makes a provider refuse a call or contradict itself.
    odd = [*unexplained, *(it.summary for it in chores if it.kind in ("dead", "review"))]
    odd += [it.summary for it in turned_away if not it.is_explained]
    verdict = Verdict()
    verdict.update(completed=completed, floor=floor, left_to_a_person=len(chores), ceiling=ceiling)
    verdict.count(
        "below_floor", floor - completed, sorted(f"{it}: unfinished" for it in unfinished)
    )
    verdict.count("over_ceiling", len(chores) - ceiling, (it.summary for it in chores))
    verdict.count("unexplained", len(odd) - slack, odd)
    return verdict


def judge_the_rest(strays: Collection[str], unkept: Iterable[str], completed: int) -> Verdict:
    """`strays` were left to a person by no flow under test, such as dead letters of sound records.

    `unkept` are the topics whose poison became no dead letter.
    """
    verdict = Verdict()
    verdict.count("unexplained", len(strays) - allowance(completed), sorted(strays))
    verdict.blame("lost", "its poison became no dead letter", unkept)
    return verdict


def totals_of(flows: Collection[Mapping[str, int]]) -> dict[str, int]:
    """Each flow meets its own limits, so one's surplus covers no other's shortfall."""
    keys = (*DAMAGE, "unknown", *LIMITS, *GAVE_UP)
    return {key: sum(flow.get(key, 0) for flow in flows) for key in keys}


def count_turned_away(buyers: Collection[TurnedAway]) -> dict[str, int]:
    return {"gave_up": len(buyers), "gave_up_explained": sum(it.is_explained for it in buyers)}
