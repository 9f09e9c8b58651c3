"""The evidence that more than one flow is judged by."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

from ops.chaos.history import Ask


class Chore(NamedTuple):
    """Something that was left to a person."""

    kind: Literal["unknown", "doubt", "dead", "review"]
    """A doubt is a review that a call may have happened twice, as a thawed sink can cause."""
    id: str
    flow: str = ""
    entity: str = ""
    about: str = ""
    """A call's request, or a review's reason."""


class Announcement(NamedTuple):
    """An event on `payments.events`. One that was delivered twice counts once."""

    flow: str
    kind: str
    reference: str
    payment_id: str
    amount_minor: int


@dataclass(frozen=True)
class TurnedAway:
    """A buyer who gave up before getting a code, a page or a prompt."""

    buyer: str
    would_pay: bool
    asks: Sequence[Ask]
    causes: Sequence[str | None]
    """For each ask, what stood in its way."""
    waits_for_a_person: bool = False

    @property
    def is_explained(self) -> bool:
        """One ask that nothing hindered may time out on a busy machine. A second may not."""
        return any(self.causes) and self.causes.count(None) <= 1


def repeats(things: Iterable[object]) -> int:
    return sum(count - 1 for count in Counter(things).values())
