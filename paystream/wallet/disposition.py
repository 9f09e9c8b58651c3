"""Where a wallet payment stands."""

from collections.abc import Collection, Sequence
from datetime import timedelta

from paystream.disposition import Disposed, Disposition, Evidence, Finished, NeedsPerson, Waiting
from paystream.payments.disposition import Try, disposition_of

_GRAVEST_FIRST = (NeedsPerson, Waiting, Finished)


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
    return Disposed(
        entity, "payment", *money, gravest, min(looks, key=lambda it: it.at, default=None)
    )


def _gravity(state: Disposition) -> tuple[int, float]:
    deadline = state.deadline.timestamp() if isinstance(state, Waiting) else 0
    return _GRAVEST_FIRST.index(type(state)), deadline
