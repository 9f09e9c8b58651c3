"""An effect, and what can be learned from trying it."""

from dataclasses import dataclass, field
from typing import Literal, TypeVar

from msgspec import Struct

from paystream.errors import OperatorError

D = TypeVar("D", bound="Details")
State = Literal["waiting", "in_flight", "unknown", "done", "cancelled", "dead"]


class Effect(Struct, frozen=True, kw_only=True, gc=False):
    """One outside call, from the moment it is wanted. Its row is kept for good."""

    key: str
    """The business fact, such as an order and a line. Never an offset or a time."""
    flow: str
    entity: str
    """An entity's calls to one receiver go one at a time, oldest first among those due."""
    receiver: str
    kind: str
    request: str
    state: State = "waiting"
    due_in: float | None = 0.0
    """Seconds from the database's present. None when nothing is scheduled."""
    sends: int = 0
    """How often it went in flight. A report counts only for the send that it belongs to."""
    attempts: int = 0
    """Refusals so far. An outage spends none."""
    lookups: int = 0
    reason: str | None = None
    result: str | None = None
    origin: str | None = None
    """`topic:partition:offset` of the record that led to it."""
    trace: str | None = None
    is_asked: bool = False
    """Of an unknown: a lookup is out now. For some receivers that is a resend."""
    only_looks: bool = False
    """Of an unknown: a person asked for this lookup, so no send follows from its answer."""
    waited: float = 0.0
    """Of one just claimed: for how many seconds it had been due."""

    @property
    def may_have_happened(self) -> bool:
        return self.state in ("in_flight", "unknown", "done")


class Review(Struct, frozen=True, kw_only=True, gc=False):
    """A question that only a person can answer."""

    id: str
    flow: str
    entity: str
    reason: str
    choices: tuple[str, ...]
    choice: str | None = None


class Details:
    """The base of what a handler tells its flow's planner. Read it with `details_of`."""

    __slots__ = ()


@dataclass(frozen=True, slots=True)
class Done:
    """The call has had its answer, which may be a decline. It is never made again."""

    result: str | None = None
    details: Details | None = field(default=None, repr=False)
    """For the flow, in the transaction that records this. It is neither stored nor logged."""


@dataclass(frozen=True, slots=True)
class NotYet:
    """Safe to send again, and nobody's fault: a poll that found nothing, say. It is free."""

    reason: str
    wait: float | None = None
    """By default, twice as long each time."""


@dataclass(frozen=True, slots=True)
class Refused:
    """Certainly not done, and the fault is in this request. It spends an attempt."""

    reason: str
    may_be_outage: bool = False
    """The fault may be the receiver's, so it also counts towards opening the breaker."""
    is_final: bool = False
    """The same request can only be refused again, so it spends all its attempts."""


@dataclass(frozen=True, slots=True)
class Unavailable:
    """Certainly not done, and the fault is the receiver's or the credential's."""

    reason: str
    retry_after: float | None = None
    is_isolated: bool = False
    """Only this effect is held up, so it does not count towards opening the breaker."""


@dataclass(frozen=True, slots=True)
class Unknown:
    """It may have happened."""

    reason: str
    needs_person: bool = False
    """Asking the receiver would not help."""
    wait: float = 0.0
    """The least time before it is asked."""


@dataclass(frozen=True, slots=True)
class Pending(Unknown):
    """The receiver has it, and has not decided. Like an unknown, it is looked up and not resent."""

    reference: str | None = None
    """The receiver's id for it. The lookup finds it as the effect's `result`."""


Outcome = Done | NotYet | Refused | Unavailable | Unknown


def details_of(outcome: Outcome | None, kind: type[D]) -> D | None:
    """None unless it is Done, with details of this kind."""
    if isinstance(outcome, Done) and isinstance(outcome.details, kind):
        return outcome.details
    return None


def name_of(outcome: Outcome) -> str:
    return "pending" if isinstance(outcome, NotYet) else type(outcome).__name__.lower()


@dataclass(frozen=True, slots=True)
class Report:
    """What a runner hands to the flow's planner after a call or a lookup."""

    claimed: Effect
    """As it was claimed: in flight for a call, unknown for a lookup."""
    outcome: Outcome
    is_repeatable: bool = False
    """Its handler says that it does no harm if it happens twice."""


class SignedIn(str):
    """A name whose owner gave a secret of their own. Any other name was merely typed.

    It is a type and not a spelling, so nothing that is typed can pass for it, and it reaches the
    journal through any flow that copies `Decision.actor` into an entry.
    """

    __slots__ = ()


@dataclass(frozen=True, slots=True)
class Decision:
    """Who decided, and why."""

    actor: str
    reason: str

    def __post_init__(self) -> None:
        for name, text in (("name", self.actor), ("reason", self.reason)):
            if not text.strip() or not text.isprintable() or len(text) > 1000:
                raise OperatorError(f"give a {name} of 1 to 1000 printable characters")
