"""A payment transaction: where one exchange with a gateway stands."""

from collections.abc import Sequence
from typing import Literal

from msgspec import Struct

from paystream.errors import RefusedError

Operation = Literal["authorize", "preauthorize", "capture", "reverse", "refund", "credit"]
AskedOperation = Operation | Literal["authorizeOrPreauthorize"]
Status = Literal["pending", "unknown", "success", "failure"]
Mode = Literal["sync", "async"]

FLOW = "payments"
EXECUTE = "execute"
STEP_LEFT = ": the payer has a step left"
"""Ends the reason of a try that took nothing and was not declined."""
FOLLOWS: dict[str, tuple[Operation, ...]] = {
    "capture": ("preauthorize",),
    "reverse": ("preauthorize",),
    "refund": ("authorize", "capture"),
}


class Transaction(Struct, frozen=True, kw_only=True):
    """One operation at a gateway."""

    id: str
    """Stored before any call, and the source of the gateway's idempotency key."""
    gateway: str
    operation: Operation
    instrument: str
    parent_id: str | None = None
    amount_minor: int
    currency: str
    subject: str | None = None
    """The business object that asked for it. Listeners match on this."""
    status: Status = "pending"
    reference: str | None = None
    approval: str | None = None
    reason: str | None = None

    @property
    def is_final(self) -> bool:
        return self.status in ("success", "failure")

    @property
    def awaits_the_payer(self) -> bool:
        return self.status == "failure" and (self.reason or "").endswith(STEP_LEFT)

    @property
    def is_answered(self) -> bool:
        """A pending one is either still in our queue, or the gateway has given its reason."""
        return self.status != "pending" or self.reason is not None


def entity_of(transaction_id: str) -> str:
    return f"transaction:{transaction_id}"


def amount_that_may_follow(
    operation: str, parent: Transaction, siblings: Sequence[Transaction], asked: int | None
) -> int:
    """For a capture, reverse or refund. Any earlier one that has not failed may have happened."""
    if parent.operation not in FOLLOWS[operation] or parent.status != "success":
        raise RefusedError(f"{operation} needs a successful {' or '.join(FOLLOWS[operation])}")
    earlier = [sibling for sibling in siblings if sibling.status != "failure"]
    if operation != "refund" and earlier:
        raise RefusedError(f"the reservation already has a {earlier[0].operation}")
    left = parent.amount_minor - sum(sibling.amount_minor for sibling in earlier)
    if operation == "reverse" and asked not in (None, left):
        raise RefusedError("a reservation can only be reversed whole")
    if not 0 < (asked or left) <= left:
        raise RefusedError(f"only {left} is left to {operation}")
    return asked or left
