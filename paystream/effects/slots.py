"""How many effects a runner may claim, so that a slot never waits for the database.

A claimed effect can no longer be stopped, and a crash makes it unknown though it was never sent.
So we claim ahead only for the calls that are about to end. The caller passes the time.
"""

from collections.abc import Hashable
from itertools import dropwhile
from math import inf

OPEN_PER_SLOT = 2
"""Effects between their claim and the commit of their outcome, whatever they wait for."""
HOLD_SECONDS = 0.5
"""One that has found no slot in this time is handed back."""

_LEAD_SECONDS = 0.1
_LEAST_ANSWERS_IN_A_HOLD = 8  # with fewer, claims would often be handed back


class Slots:
    """Tell it when a call has `begun` and `ended`."""

    def __init__(self, count: int) -> None:
        self._count = count
        self._began: dict[Hashable, float] = {}
        self._usual_seconds = inf

    @property
    def in_use(self) -> int:
        return len(self._began)

    def begun(self, call: Hashable, now: float) -> None:
        self._began[call] = now

    def ended(self, call: Hashable, now: float) -> None:
        took, usual = now - self._began.pop(call), self._usual_seconds
        self._usual_seconds = took if usual == inf else usual + (took - usual) / 16

    def room(self, now: float, unanswered: int, unrecorded: int, *, may_go_ahead: bool) -> int:
        """`unanswered` counts the claims that are out, and those that wait for a slot."""
        room = self._count - unanswered
        # Nothing until a claim is pressing, and then enough for longer: they share a commit.
        if may_go_ahead and room + self._ending(now, _LEAD_SECONDS / 2) > 0:
            room += self._ending(now, _LEAD_SECONDS)
        return min(room, OPEN_PER_SLOT * self._count - unanswered - unrecorded)

    def wait(self, now: float) -> float:
        """Seconds until time alone can make more room."""
        pressing_at = (end - _LEAD_SECONDS / 2 for end in self._expected_ends())
        return next(dropwhile(lambda at: at <= now, pressing_at), inf) - now

    def _ending(self, now: float, within: float) -> int:
        """A call that is overdue may take any time."""
        return sum(now - _LEAD_SECONDS < end <= now + within for end in self._expected_ends())

    def _expected_ends(self) -> list[float]:
        if self._usual_seconds * _LEAST_ANSWERS_IN_A_HOLD > self._count * HOLD_SECONDS:
            return []
        return [began + self._usual_seconds for began in self._began.values()]
