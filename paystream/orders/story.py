"""An order, for reading. It shows neither the buyer's contact nor the gateways' records."""

from typing import Any

from msgspec.structs import asdict

from paystream.db.database import Session
from paystream.effects.operator import history
from paystream.effects.store import load_book
from paystream.orders import store
from paystream.orders.intents import SWEEP, entity_of_attempt
from paystream.orders.model import entity_of
from paystream.orders.states import Payment

_ORDER = (
    "id",
    "status",
    "total_minor",
    "currency",
    "wallet_id",
    "cart_id",
    "reservation",
    "paid_at",
)
_PAYMENT = (
    "id",
    "provider",
    "status",
    "amount_minor",
    "currency",
    "refunded_minor",
    "provider_ref",
)
_ROWS = {
    "finance": "payment_id, provider, amount_minor, currency, at FROM order_finance",
    "stock_movements": "sold::text, at FROM stock_movements",
    "payouts": "vendor, payout_minor, commission_minor FROM vendor_payouts",
    "cleared_carts": "cart_id, at FROM cleared_carts",
}


def payment_json(payment: Payment) -> dict[str, Any]:
    return {name: getattr(payment, name) for name in (*_PAYMENT, "attempt_ref", "hold", "paid_at")}


async def order_story(session: Session, order_id: str) -> dict[str, Any]:
    order = await store.order_by_id(session, order_id)
    payments = await store.payments_of(session, order_id)
    refunds = [refund for it in payments for refund in await store.refunds_of(session, it.id)]
    attempts = (
        entity_of_attempt(it.provider, reference)
        for it in payments
        for reference in dict.fromkeys((it.id, it.attempt_ref, it.provider_ref))
    )
    entities = [entity_of(order_id), *attempts]
    book = await load_book(session, entities, lock=False)
    is_unpaid = order.status in ("pending", "payment_failed")
    work = (awaited for entity in entities for awaited in book.open_work(entity))
    return {
        **{name: getattr(order, name) for name in _ORDER},
        "waiting_for": [
            *(["a payment"] if is_unpaid else []),
            *(f"the gateway's word on refund {it.id}" for it in refunds if it.status == "accepted"),
            *(
                f"an operator (paystream reviews settle {it.id}): {it.hold or it.status}"
                for it in payments
                if it.hold or it.status == "disputed"
            ),
            *(it for it in work if is_unpaid or f":{SWEEP}:" not in it),
        ],
        "items": list(map(asdict, order.items)),
        "payments": list(map(payment_json, payments)),
        "refunds": list(map(asdict, refunds)),
        **{
            name: await session.rows(f"SELECT {sql} WHERE order_id = %(id)s", id=order_id)
            for name, sql in _ROWS.items()
        },
        "log": await session.rows(
            """SELECT at, provider, route, event_key, payment_id, outcome, old_status, new_status
               FROM order_log WHERE order_id = %(id)s ORDER BY seq""",
            id=order_id,
        ),
        "decisions": [it for it in await history(session, entity_of(order_id)) if it["actor"]],
    }
