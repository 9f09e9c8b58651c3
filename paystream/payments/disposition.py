"""Where a transaction at a gateway stands."""

from collections.abc import Sequence
from datetime import datetime, timedelta
from functools import partial
from typing import NamedTuple

from paystream.disposition import Disposition, Evidence, Finished, Look, Looks, look_after
from paystream.effects.model import Effect
from paystream.payments.model import EXECUTE, Transaction, entity_of

RESERVED_FOR = timedelta(days=7)
LOOKS_LAST = timedelta(days=1)


class Try(NamedTuple):
    transaction: Transaction
    created_at: datetime
    followed_by: Sequence[str] = ()
    """The statuses of its captures, reversals and refunds."""


def disposition_of(
    attempt: Try, evidence: Evidence, first_look: timedelta
) -> tuple[Disposition, Look | None]:
    transaction = attempt.transaction
    entity, gateway = entity_of(transaction.id), transaction.gateway
    calls = [it for it in evidence.book.effects_of(entity).values() if it.kind == EXECUTE]
    if asked := evidence.asked(entity):
        return asked, None
    if not transaction.is_final:
        what = f"{gateway} to say how it ended"
        advice = f"Look it up there, and tell /v1/payment-transactions/{transaction.id}/notices"
        return evidence.calls(calls, what) or evidence.wait(what, attempt.created_at, advice), None
    if transaction.status == "failure":
        for call in (it for it in calls if it.sends and was_given_up(it)):
            since, looks = evidence.times[call.key], Looks(first_look, LOOKS_LAST)
            return evidence.closed_unpaid(gateway, since, looks, partial(look_after, call))
        return Finished("it failed"), None
    if transaction.operation == "preauthorize" and "success" not in attempt.followed_by:
        advice = "The payer's money is still reserved: capture it, or reverse it"
        what = "a capture or a reversal"
        return evidence.wait(what, attempt.created_at, advice, RESERVED_FOR), None
    return Finished("it succeeded"), None


def was_given_up(call: Effect) -> bool:
    """By a person, or for want of attempts. It is not the gateway's own "no"."""
    return call.state == "cancelled" or call.result == "failure"
