"""A person's word on one send of a call, and whether it still fits the call."""

from typing import NamedTuple

from paystream.effects.model import Effect
from paystream.errors import OperatorError

MAX_RULINGS = 1000
"""They share one transaction, which holds a lock on each of their payments."""
_MAX_NAMED = 20


class Ruling(NamedTuple):
    key: str
    sends: int
    """As the person saw it. Their word covers no other send."""
    happened: bool
    result: str | None = None
    restore: str | None = None
    """The newest restore when they saw it, since a restore can take `sends` back."""
    line: int | None = None
    """In their file."""

    @property
    def place(self) -> str:
        return f"line {self.line}: " * bool(self.line) + repr(self.key[:300])[1:-1]


class BadRowsError(OperatorError):
    """Nothing was applied. Each of `problems` names its row."""

    def __init__(self, problems: list[str]) -> None:
        self.problems = problems
        more = [f"and {len(problems) - _MAX_NAMED} more"] * (len(problems) > _MAX_NAMED)
        super().__init__("\n".join(["nothing was applied:", *problems[:_MAX_NAMED], *more]))


def is_news(ruling: Ruling, effect: Effect, restore: str | None) -> bool:
    """False for a word that has taken effect already. One that no longer fits is an error."""
    if ruling.sends > effect.sends:
        raise OperatorError(f"it is at send {effect.sends}, and not {ruling.sends}")
    is_same_send = ruling.sends == effect.sends
    if effect.state == "unknown":
        if not is_same_send:
            raise OperatorError(f"it is now at send {effect.sends}: check it again")
        if effect.is_asked and not ruling.happened:
            raise OperatorError("it is being looked up or sent again just now: check it after that")
        if restore not in (None, ruling.restore) and not ruling.happened:
            raise OperatorError("it was listed before the database was restored: list it again")
        return True
    if not ruling.happened:
        if is_same_send and effect.may_have_happened:
            raise OperatorError(f"you say not done, and it is {effect.state.replace('_', ' ')}")
        return False
    if not is_same_send:
        raise OperatorError("you say done, and it has been sent again since: look for a second one")
    if effect.state != "done":
        raise OperatorError(f"you say done, and it is {effect.state.replace('_', ' ')}")
    if ruling.result and effect.result not in (None, ruling.result):
        raise OperatorError("it is done already, with another result")
    return False
