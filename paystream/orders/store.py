"""Orders, their payments and their refunds in PostgreSQL. An order's row is the lock for all."""

import secrets
from collections.abc import Sequence
from typing import Any, Literal

from msgspec import Struct
from msgspec.structs import replace

from paystream.db.database import Session, as_json
from paystream.effects.store import lock_entities
from paystream.erasure import is_erased
from paystream.errors import NotFoundError, OperatorError, RefusedError
from paystream.ledger.store import wallet_by_id
from paystream.orders import stock
from paystream.orders.model import Order, entity_of
from paystream.orders.states import Payment
from paystream.shop.gateway import Attempt, Refund


class RefundRow(Struct, frozen=True, kw_only=True):
    id: str
    payment_id: str
    amount_minor: int
    total_minor: int
    status: Literal["requested", "accepted", "done", "failed"] = "requested"
    reference: str | None = None
    reason: str | None = None

    @property
    def is_open(self) -> bool:
        return self.status in ("requested", "accepted")


_TABLES = {Order: "orders", Payment: "order_payments", RefundRow: "order_refunds"}


async def save(session: Session, row: Order | Payment | RefundRow) -> None:
    table, columns = _TABLES[type(row)], ", ".join(row.__struct_fields__)
    updates = ", ".join(
        f"{name} = excluded.{name}" for name in row.__struct_fields__ if name != "id"
    )
    await session.rows(
        f"""INSERT INTO {table} ({columns})
            SELECT {columns} FROM json_populate_record(NULL::{table}, %(row)s)
            ON CONFLICT (id) DO UPDATE SET {updates}""",
        row=as_json(row),
    )


async def create_order(session: Session, wanted: Order) -> tuple[Order, bool]:
    """The order, and whether it is new. Its id is the idempotency key."""
    await lock_entities(session, [entity_of(wanted.id)])
    if known := await find_order(session, wanted.id):
        if not known.contact and await is_erased(session, entity_of(known.id)):
            wanted = replace(wanted, contact={})
        terms = ("total_minor", "currency", "items", "contact", "cart_id", "wallet_id")
        if any(getattr(known, name) != getattr(wanted, name) for name in terms):
            raise OperatorError(f"order {wanted.id} exists, with other details")
        return known, False
    if wanted.wallet_id:
        currency = (await wallet_by_id(session, wanted.wallet_id)).currency
        if currency != wanted.currency:
            raise RefusedError(f"currency mismatch: {wanted.wallet_id} holds {currency}")
    await stock.reserve(session, wanted.quantities)
    order = replace(wanted, token=secrets.token_urlsafe(24))
    await save(session, order)
    return order, True


async def release_reservation(session: Session, order: Order) -> Order:
    """The caller holds the order's lock. If it is paid after all, its stock is still taken."""
    if order.reservation == "held" and order.paid_by is None:
        await stock.change(session, order.quantities, sold=False, was_reserved=True)
        await save(session, order := replace(order, reservation="released"))
    return order


async def find_order(session: Session, order_id: str, *, lock: bool = False) -> Order | None:
    sql = "SELECT * FROM orders WHERE id = %(id)s" + " FOR NO KEY UPDATE" * lock
    return next(iter(await session.structs(Order, sql, id=order_id)), None)


async def order_by_id(session: Session, order_id: str, *, lock: bool = False) -> Order:
    if order := await find_order(session, order_id, lock=lock):
        return order
    raise NotFoundError(f"there is no order {order_id!r}")


async def payments_of(session: Session, order_id: str) -> list[Payment]:
    sql = "SELECT * FROM order_payments WHERE order_id = %(id)s ORDER BY created_at, id"
    return await session.structs(Payment, sql, id=order_id)


async def find_payment(session: Session, provider: str, **references: str | None) -> Payment | None:
    """By the first of these columns that matches. `case_ref` is a refund's reference."""
    for column, value in references.items():
        where = _BY_REFUND if column == "case_ref" else f"{column} = %(value)s"
        sql = f"SELECT * FROM order_payments WHERE provider = %(provider)s AND {where} LIMIT 1"
        if value and (found := await session.structs(Payment, sql, provider=provider, value=value)):
            return found[0]
    return None


_BY_REFUND = "id = (SELECT payment_id FROM order_refunds WHERE reference = %(value)s LIMIT 1)"


async def refunds_of(session: Session, payment_id: str) -> list[RefundRow]:
    sql = "SELECT * FROM order_refunds WHERE payment_id = %(id)s ORDER BY created_at"
    return await session.structs(RefundRow, sql, id=payment_id)


async def open_refund(session: Session, payment_id: str) -> RefundRow | None:
    refunds = await refunds_of(session, payment_id)
    return next((it for it in refunds if it.is_open), None)


async def as_attempt(session: Session, payment: Payment) -> Attempt:
    """All that gateway code gets to see."""
    return attempt_of(payment, await refunds_of(session, payment.id))


def attempt_of(payment: Payment, refunds: Sequence[RefundRow] = ()) -> Attempt:
    asked = [(it, Refund(it.id, it.amount_minor, it.total_minor, it.reference)) for it in refunds]
    shared = (name for name in Attempt.__dataclass_fields__ if name in Payment.__struct_fields__)
    return Attempt(
        **{name: getattr(payment, name) for name in shared},
        refund=next((it for row, it in asked if row.is_open), None),
        failed_refunds=tuple(it for row, it in asked if row.status == "failed"),
    )


async def add_to_log(session: Session, order_id: str, **entry: Any) -> None:
    columns = "order_id, provider, route, event_key, payment_id, outcome, old_status, new_status"
    if entry.get("payload") and await is_erased(session, entity_of(order_id)):
        entry["payload"] = None
    await session.rows(
        f"""INSERT INTO order_log ({columns}, payload)
            SELECT {columns}, payload FROM json_populate_record(NULL::order_log, %(entry)s)""",
        entry=as_json({"order_id": order_id, **entry}),
    )
