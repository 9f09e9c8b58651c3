"""The evidence that more than one flow is judged by."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeVar

from ops.chaos.history import Ask

T = TypeVar("T")


class Chore(NamedTuple):
    """Something that was left to a person."""

    kind: Literal["unknown", "doubt", "dead", "review"]
    """A doubt is a review that a call may have happened twice, as a thawed sink can cause."""
    id: str
    flow: str = ""
    entity: str = ""
    about: str = ""
    """A call's request, or a review's reason."""

    @property
    def summary(self) -> str:
        detail = self.about if self.kind in ("doubt", "review") else self.id
        return f"{self.entity or self.id}: {self.kind} {detail}"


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

    @property
    def summary(self) -> str:
        answers = " | ".join(dict.fromkeys(ask.answer for ask in self.asks))
        return f"{self.buyer}: gave up, having heard: {answers}"


def repeats(things: Iterable[T]) -> list[T]:
    """Each, as often as it came again."""
    return [thing for thing, count in Counter(things).items() for _ in range(count - 1)]
