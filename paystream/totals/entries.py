"""A payment event as lists and totals count it."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from datetime import datetime
from typing import Literal

from msgspec import Struct
from msgspec.structs import replace

from paystream.times import to_datetime
from schemas.events import MAX_ID_LENGTH, PaymentEvent

Status = Literal["completed", "failed", "refunded", "disputed", "restored", "paid-out"]
Clock = Literal["came", "paid"]
"""When the word of it reached us, or the provider's own time for it."""

TAKEN_BACK = ("refunded", "disputed")
_PAYS_OUT = "-withdrawal"


class Entry(Struct, frozen=True, kw_only=True):
    """A row of `payment_events`."""

    id: str
    came_at: datetime
    paid_at: datetime
    flow: str
    gateway: str
    status: Status
    reference: str
    payment_id: str
    amount_minor: int
    currency: str


def entry_of(event: PaymentEvent, came_at: datetime) -> Entry:
    is_paid_out = event.kind == "completed" and event.flow.endswith(_PAYS_OUT)
    return Entry(
        id=_storable(event.event_id),
        came_at=came_at,
        paid_at=to_datetime(event.occurred_at),
        flow=_storable(event.flow),
        gateway=_storable(event.provider),
        status="paid-out" if is_paid_out else event.kind,
        reference=_storable(event.reference),
        payment_id=_storable(event.payment_id),
        amount_minor=event.amount_minor,
        currency=_storable(event.currency),
    )


def with_restorations(entries: Iterable[Entry]) -> Iterator[Entry]:
    """Money that comes back, as after a dispute that was won, is announced as `completed` again.

    It is no second sale. Give each payment's whole history, in any order.
    """
    histories: defaultdict[tuple[str, ...], list[Entry]] = defaultdict(list)
    for it in entries:
        histories[it.flow, it.gateway, it.reference, it.payment_id, it.currency].append(it)
    for history in histories.values():
        was_paid, taken = False, 0
        for it in sorted(history, key=_in_order):
            if it.status in TAKEN_BACK:
                taken += it.amount_minor
            elif it.status in ("completed", "restored"):
                is_restored = was_paid and 0 < it.amount_minor <= taken
                was_paid, taken = True, taken - it.amount_minor * is_restored
                it = replace(it, status="restored" if is_restored else "completed")
            yield it


def _in_order(entry: Entry) -> tuple[datetime, bool, int, str]:
    """A cart's events can all bear one time. What is restored is never more than was paid."""
    return entry.paid_at, entry.status not in TAKEN_BACK, -entry.amount_minor, entry.id


def _storable(text: str) -> str:
    """A NUL, or a key too long for an index, would stop the outbox for every flow."""
    return text[:MAX_ID_LENGTH].replace("\0", "\ufffd")
