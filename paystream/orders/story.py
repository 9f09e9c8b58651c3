"""An order, for reading. It shows neither the buyer's contact nor the gateways' records."""

import msgspec

from paystream.db.database import Session
from paystream.effects.operator import history
from paystream.effects.store import load_book
from paystream.orders import store
from paystream.orders.intents import SWEEP, entities_of
from paystream.orders.model import entity_of
from paystream.orders.rows import (
    Bookkeeping,
    ItemRow,
    LogRow,
    OrderPaymentRow,
    OrderRefundRow,
    OrderRow,
    OrderStory,
)
from paystream.orders.states import Payment
from paystream.views import as_row

_ROWS = {
    "finance": "payment_id, provider, amount_minor, currency, at FROM order_finance",
    "stock_movements": "sold::text, at FROM stock_movements",
    "payouts": "vendor, payout_minor, commission_minor FROM vendor_payouts",
    "cleared_carts": "cart_id, at FROM cleared_carts",
}


def payment_json(payment: Payment) -> OrderPaymentRow:
    return as_row(OrderPaymentRow, payment)


async def order_story(session: Session, order_id: str) -> OrderStory:
    order = await store.order_by_id(session, order_id)
    payments = await store.payments_of(session, order_id)
    refunds = [r for payment in payments for r in await store.refunds_of(session, payment.id)]
    attempts = (entity for payment in payments for entity in entities_of(payment))
    entities = [entity_of(order_id), *attempts]
    book = await load_book(session, entities, lock=False)
    is_unpaid = order.status in ("pending", "payment_failed")
    work = (awaited for entity in entities for awaited in book.open_work(entity))
    booked = {
        name: await session.rows(f"SELECT {sql} WHERE order_id = %(id)s", id=order_id)
        for name, sql in _ROWS.items()
    }
    return {
        **as_row(OrderRow, order),
        "waiting_for": [
            *(["a payment"] if is_unpaid else []),
            *(
                f"the gateway's word on refund {refund.id}"
                for refund in refunds
                if refund.status == "accepted"
            ),
            *(
                f"an operator (paystream reviews settle {held.id}): {held.hold or held.status}"
                for held in payments
                if held.hold or held.status == "disputed"
            ),
            *(awaited for awaited in work if is_unpaid or f":{SWEEP}:" not in awaited),
        ],
        "items": [as_row(ItemRow, item) for item in order.items],
        "payments": list(map(payment_json, payments)),
        "refunds": [as_row(OrderRefundRow, refund) for refund in refunds],
        **msgspec.convert(booked, Bookkeeping),
        "log": await session.structs(
            LogRow,
            """SELECT at, provider, route, event_key, payment_id, outcome, old_status, new_status
               FROM order_log WHERE order_id = %(id)s ORDER BY seq""",
            id=order_id,
        ),
        "decisions": [
            entry for entry in await history(session, entity_of(order_id)) if entry["actor"]
        ],
    }
