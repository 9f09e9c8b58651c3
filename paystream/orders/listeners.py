"""What follows a completed payment. Each listener is an effect of its own, so each fails alone."""

from collections.abc import Sequence
from decimal import Decimal

import msgspec
from msgspec.structs import replace

from paystream.db.database import Session, as_json
from paystream.effects.model import Effect
from paystream.effects.store import PlainPlanner
from paystream.errors import RefusedError
from paystream.kafka.record import Record
from paystream.orders import collecting, stock, store
from paystream.orders.model import BOOKKEEPING, FLOW, Order, entity_of, shares
from paystream.settings import Settings
from paystream.times import to_datetime
from schemas.events import OrderEvent

EMAIL, MESSAGE, WEBHOOK = "receipt-email", "receipt-message", "shop-webhook"
LOCAL = BOOKKEEPING


async def plan_listeners(
    settings: Settings, session: Session, decoded: Sequence[tuple[Record, OrderEvent]]
) -> None:
    intents = []
    for record, event in decoded:
        wanted = [(WEBHOOK, WEBHOOK, event.event_id)] if settings.shop_webhook_url else []
        if event.kind == "payment_completed":
            wanted += [(FLOW, name, event.order_id) for name in LOCAL]
            order = await store.find_order(session, event.order_id)
            if order and settings.receipt_smtp_url and "email" in order.contact:
                wanted.append((EMAIL, EMAIL, order.id))
            if order and settings.receipt_message_url and "phone" in order.contact:
                wanted.append((MESSAGE, MESSAGE, order.id))
        intents += [
            Effect(
                key=f"{FLOW}:{kind}:{fact}",
                flow=FLOW,
                entity=entity_of(event.order_id),
                receiver=receiver,
                kind=kind,
                request=as_json(event),
                origin=record.position,
            )
            for receiver, kind, fact in wanted
        ]
    await PlainPlanner().want(session, intents)


def event_in(effect: Effect) -> OrderEvent:
    return msgspec.json.decode(effect.request, type=OrderEvent)


async def mark_paid(session: Session, effect: Effect) -> None:
    """The status changed with the payment itself. This adds the time."""
    order, event = await _paid_order(session, effect)
    await store.save(session, replace(order, paid_at=to_datetime(event.occurred_at)))


async def commit_stock(session: Session, effect: Effect) -> None:
    order, _ = await _paid_order(session, effect)
    await stock.change(
        session, order.quantities, sold=True, was_reserved=order.reservation == "held"
    )
    await store.save(session, replace(order, reservation="committed"))
    if order.items:
        sql = "INSERT INTO stock_movements (order_id, sold) VALUES (%(id)s, %(sold)s)"
        await session.rows(sql, id=order.id, sold=as_json(dict(order.quantities)))


async def record_finance(session: Session, effect: Effect) -> None:
    await _paid_order(session, effect)
    columns = "order_id, payment_id, provider, amount_minor, currency"
    await session.rows(
        f"""INSERT INTO order_finance ({columns})
            SELECT {columns} FROM json_populate_record(NULL::order_finance, %(event)s)""",
        event=effect.request,
    )


async def clear_cart(session: Session, effect: Effect) -> None:
    """Also frees what the cart's other, unpaid orders had reserved."""
    order, _ = await _paid_order(session, effect)
    if order.cart_id is None:
        return
    if order.reservation != "committed":
        raise RefusedError("the order's stock is not committed yet")
    sql = "SELECT * FROM orders WHERE cart_id = %(cart)s ORDER BY id FOR NO KEY UPDATE"
    for other in await session.structs(Order, sql, cart=order.cart_id):
        await store.release_reservation(session, other)
    await collecting.report_second_order(session, order)
    sql = "INSERT INTO cleared_carts (order_id, cart_id) VALUES (%(id)s, %(cart)s)"
    await session.rows(sql, id=order.id, cart=order.cart_id)


async def vendor_payouts(commission_percent: Decimal, session: Session, effect: Effect) -> None:
    order, event = await _paid_order(session, effect)
    if any(item.vendor for item in order.items):
        await session.rows(
            """INSERT INTO vendor_payouts
               SELECT %(id)s, r->>0, (r->>1)::bigint, (r->>2)::bigint
               FROM jsonb_array_elements(%(shares)s) AS r""",
            id=order.id,
            shares=as_json(shares(event.amount_minor, order.items, commission_percent)),
        )


async def _paid_order(session: Session, effect: Effect) -> tuple[Order, OrderEvent]:
    event = event_in(effect)
    order = await store.order_by_id(session, event.order_id, lock=True)
    if order.paid_by != event.payment_id:
        raise RefusedError(f"payment {event.payment_id} did not pay this order")
    return order, event
