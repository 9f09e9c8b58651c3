"""Where a wallet payment stands."""

from collections.abc import Collection, Sequence
from datetime import timedelta

from paystream.disposition import (
    Disposed,
    Disposition,
    Evidence,
    Finished,
    Item,
    Money,
    NeedsPerson,
    Waiting,
)
from paystream.payments.disposition import Try, disposition_of

_GRAVEST_FIRST = (NeedsPerson, Waiting, Finished)
_FLOWS = {"credit": "wallet-withdrawal"}


def dispose(
    entity: str,
    money: tuple[int, str],
    tries: Sequence[Try],
    unbooked: Collection[str],
    evidence: Evidence,
    first_look: timedelta,
) -> Disposed:
    """`tries` are oldest first. `unbooked` has those whose end the ledger does not show yet."""
    states: list[Disposition] = [asked] if (asked := evidence.asked(entity)) else []
    looks = []
    for attempt in reversed(tries):
        state, look = disposition_of(attempt, evidence, first_look)
        if attempt.transaction.id in unbooked:
            what, advice = "its result to be booked", "See why the `wallet` consumer is behind"
            booking = evidence.calls(evidence.book.effects_of(entity).values(), what)
            states.append(booking or evidence.wait(what, attempt.created_at, advice))
        states.append(state)
        looks += [look] if look else []
    states.append(Finished("it moved no money at a gateway"))
    gravest = min(states, key=_gravity)
    look = min(looks, key=lambda it: it.at, default=None)
    # An earlier try that was given up may have taken the money all the same.
    shown = [it for it in tries if it is tries[-1] or it.transaction.status == "success"]
    items = tuple(_item(it, is_booked=it.transaction.id not in unbooked) for it in shown)
    return Disposed(entity, "payment", *money, gravest, look, items=items)


def _item(attempt: Try, *, is_booked: bool) -> Item:
    """The transaction that books it also announces it."""
    transaction = attempt.transaction
    has_succeeded = transaction.status == "success"
    money: Money = "recorded" if is_booked else "unrecorded"
    if transaction.operation in ("refund", "credit"):
        money = "recorded" if has_succeeded and is_booked else "outgoing"
    elif not has_succeeded or transaction.operation in ("preauthorize", "reverse"):
        money = "unconfirmed"
    return Item(
        _FLOWS.get(transaction.operation, "wallet"),
        transaction.gateway,
        transaction.reference or transaction.id,
        money,
        transaction.amount_minor,
        transaction.currency,
        attempt.created_at,
    )


def _gravity(state: Disposition) -> tuple[int, float]:
    deadline = state.deadline.timestamp() if isinstance(state, Waiting) else 0
    return _GRAVEST_FIRST.index(type(state)), deadline
