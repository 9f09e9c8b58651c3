"""The payments that `payments.events` does not tell of, or not wholly. The judge keeps them."""

from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime
from typing import Literal

from msgspec import Struct

from paystream.db.database import Session, as_json
from paystream.declaration import Flow
from paystream.disposition import Disposed, Finished, Item, Money, NeedsPerson, Waiting
from paystream.flows import declared
from paystream.ids import stable_id

Standing = Literal["waiting", "needs-person", "by-hand"]
"""`by-hand`: it was paid, and a person finished it so that no event will ever tell of it."""

_FIRST_ASKED = """SELECT entity, min(created_at) AS at FROM reviews
                  WHERE entity = ANY(%(entities)s) GROUP BY entity"""
_FORGET = "DELETE FROM payment_items WHERE entity = ANY(%(entities)s)"
_KEEP = (
    "INSERT INTO payment_items SELECT * FROM json_populate_recordset(NULL::payment_items, %(rows)s)"
)


class ItemRow(Struct, frozen=True, kw_only=True):
    """A row of `payment_items`."""

    id: str
    entity: str
    open_payment: str | None
    came_at: datetime
    paid_at: datetime
    flow: str
    gateway: str | None
    status: Standing
    money: Money
    payment_id: str | None
    amount_minor: int | None
    currency: str | None
    waits_for: str | None


async def rows_of(
    session: Session, standing: Sequence[Disposed], flows: Iterable[Flow], now: datetime
) -> list[ItemRow]:
    owners: dict[str, str] = {}
    for flow, disposers in declared(flows, "dispositions"):
        owners = dict.fromkeys((it.prefix for it in disposers), flow.name) | owners
    undated = [it.entity for it in standing if not (it.items and it.items[0].came_at)]
    found = await session.rows(_FIRST_ASKED, entities=undated) if undated else []
    asked_at = {row["entity"]: row["at"] for row in found}
    return [
        row
        for it in standing
        for row in _rows(it, owners[it.entity.partition(":")[0]], asked_at.get(it.entity, now))
    ]


async def keep_items(session: Session, entities: list[str], rows: Sequence[ItemRow]) -> None:
    await session.write(_FORGET, entities=entities)
    if rows:
        await session.write(_KEEP, rows=as_json(rows))


def _rows(disposed: Disposed, flow: str, asked_at: datetime) -> Iterator[ItemRow]:
    status: Standing
    match disposed.disposition:
        case Finished():
            status, wait, has_come_in = "by-hand", None, False
        case Waiting() as wait:
            is_a_payment = bool(disposed.items or disposed.currency)  # and no mere notification
            status = "waiting"
            has_come_in = is_a_payment and wait.may_have_moved and not wait.is_closed
        case NeedsPerson(overdue=wait):
            status, has_come_in = "needs-person", True
    money = disposed.amount_minor, disposed.currency
    plain = Item(flow, None, None, "unconfirmed", *money, wait.since if wait else None)
    for number, item in enumerate(disposed.items or (plain,)):
        if has_come_in or item.money == "unrecorded":
            came_at = item.came_at or asked_at
            yield ItemRow(
                id=stable_id(disposed.entity, disposed.payment, number),
                entity=disposed.entity,
                open_payment=None if status == "by-hand" else disposed.payment,
                status=status,
                waits_for=wait.what if wait else None,
                **item._replace(came_at=came_at, paid_at=item.paid_at or came_at)._asdict(),
            )
