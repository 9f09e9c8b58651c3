"""What a flow says of one of its calls, for the person who must find it at the receiver."""

from collections.abc import Awaitable, Callable, Mapping, Sequence
from typing import Literal, NamedTuple

from paystream.db.database import Session
from paystream.effects.model import Effect

Asking = Literal["reads", "resends", "impossible"]
"""What its handler's `settle` does."""


class Call(NamedTuple):
    """It holds no personal data."""

    order: str | None = None
    """Or whatever else the call belongs to: a cart, a sale, a wallet's payment."""
    line: str | None = None
    """What tells it from that order's other calls."""
    amount_minor: int | None = None
    """Of this very call. None if it names no money."""
    currency: str | None = None
    asking: Asking = "resends"
    """Unless a flow says otherwise, nobody may count on a lookup that only reads."""
    asking_needs: str | None = None
    """A setting without which the receiver cannot be asked."""
    may_hurry: bool = False
    """No answer to a lookup leads to a send, so one that is planned can be made early."""


Describe = Callable[[Session, Sequence[Effect]], Awaitable[Mapping[str, Call]]]
"""Gets effects of one flow, and gives what it knows by key. It only reads."""
