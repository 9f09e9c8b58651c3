"""What a gateway implements, and the four things that it can answer."""

from dataclasses import dataclass
from typing import ClassVar, get_args

from msgspec import Struct

from paystream.db.database import Session
from paystream.effects.model import Details, Done, Effect, Outcome, Unknown
from paystream.effects.model import Pending as Pending
from paystream.errors import RefusedError
from paystream.payments.model import AskedOperation, Operation, Transaction
from paystream.shop.standing import Looked


class Order(Struct, frozen=True):
    """What a gateway is asked to do."""

    transaction: Transaction
    parent: Transaction | None
    """The reservation or the charge that a capture, reverse or refund follows."""


class Instrument(Struct, frozen=True):
    """A stored way to pay or be paid. Its `label` is safe to show."""

    id: str
    """The gateway's name, a hyphen, and its own id."""
    gateway: str
    label: str


@dataclass(frozen=True)
class Verdict(Details):
    """A gateway's last word. Make it with `success` or `failure`."""

    is_success: bool
    reference: str | None = None
    approval: str | None = None
    reason: str | None = None


def success(reference: str | None, approval: str | None = None) -> Done:
    return Done(f"success {reference or ''}".strip(), Verdict(True, reference, approval))


def failure(reason: str, reference: str | None = None) -> Done:
    return Done(f"failure: {reason}", Verdict(False, reference, reason=reason))


class Gateway:
    """Override the operations that the gateway has. The others are refused by name.

    Each returns `success`, `failure`, `Pending` or `Unknown`; or `Unavailable` if the gateway
    certainly did nothing. They run as effects, outside any transaction, under the rules of
    `paystream.effects.interfaces.Handler`.
    """

    name: ClassVar[str]

    async def instruments(self, session: Session, owner: str) -> list[Instrument]:
        """The owner's stored instruments. This one runs in a transaction, and must call nobody."""
        raise NotImplementedError

    def takes_unstored(self, instrument_id: str) -> bool:
        """Whether the id names something that needs no storing, such as an address to pay."""
        return False

    def check_currency(self, currency: str) -> None:
        """Raise RefusedError for a currency that it does not take."""

    async def authorize(self, order: Order) -> Outcome:
        """Charge in one step."""
        raise NotImplementedError

    async def preauthorize(self, order: Order) -> Outcome:
        """Reserve the amount."""
        raise NotImplementedError

    async def capture(self, order: Order) -> Outcome:
        """Collect all or part of a reservation."""
        raise NotImplementedError

    async def reverse(self, order: Order) -> Outcome:
        """Cancel a reservation."""
        raise NotImplementedError

    async def refund(self, order: Order) -> Outcome:
        """Return collected money."""
        raise NotImplementedError

    async def credit(self, order: Order) -> Outcome:
        """Pay out to an instrument."""
        raise NotImplementedError

    async def look_up(self, order: Order, effect: Effect) -> Outcome:
        """Settle a pending or unknown one. `Refused` has it sent again under the same key."""
        return Unknown(effect.reason or "it got no clear answer", needs_person=True)

    async def look(self, transaction: Transaction) -> Looked:
        """Where it stands, for `reconcile` and after it was given up. It must only read."""
        return Unknown("it has no lookup")

    @property
    def operations(self) -> list[Operation]:
        own = type(self)
        return [op for op in get_args(Operation) if getattr(own, op) is not getattr(Gateway, op)]

    def choose(self, asked: AskedOperation) -> Operation:
        either = ("authorize", "preauthorize") if asked == "authorizeOrPreauthorize" else (asked,)
        for operation in self.operations:
            if operation in either:
                return operation
        raise RefusedError(f"the gateway {self.name} has no {asked}")
