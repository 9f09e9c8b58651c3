"""Reads what the dispositions of an order's payments and refunds follow from."""

from datetime import timedelta

import msgspec

from paystream.db.database import Session
from paystream.disposers import Disposer, evidence_of, first_look, of_notices
from paystream.disposition import Disposed
from paystream.ids import stable_id
from paystream.orders import intents
from paystream.orders.disposition import Facts, RefundFacts, dispose, dispose_refund
from paystream.orders.model import entity_of
from paystream.orders.states import Payment
from paystream.providers.catalogue import shop_gateways
from paystream.settings import Settings
from paystream.shop.gateway import ShopGateway
from paystream.wallet import crediting

_PAYMENTS = """
    SELECT p.*, o.paid_by, o.wallet_id, o.currency AS order_currency,
           (SELECT coalesce(max(at), p.created_at) FROM order_log l
            WHERE l.order_id = o.id AND l.payment_id = p.id AND l.new_status = p.status
              AND l.outcome <> 'no_change') AS changed_at,
           (SELECT coalesce(json_agg(json_build_array(id, amount_minor, status, created_at)), '[]')
            FROM order_refunds WHERE payment_id = p.id) AS own_refunds
    FROM orders o JOIN order_payments p ON p.order_id = o.id
    WHERE o.id = ANY(%(ids)s) ORDER BY p.created_at, p.id
"""


async def read(session: Session, settings: Settings, order_ids: list[str]) -> list[Disposed]:
    rows = await session.rows(_PAYMENTS, ids=order_ids)
    payments = [msgspec.convert(row, Payment) for row in rows]
    attempts = (entity for payment in payments for entity in intents.entities_of(payment))
    evidence = await evidence_of(session, settings, [*map(entity_of, order_ids), *attempts])
    gateways = shop_gateways(settings, off_too=True)
    soon = min(first_look(settings), timedelta(seconds=settings.shop_sweep_seconds))
    disposed = []
    for row, payment in zip(rows, payments, strict=True):
        gateway = gateways.get(payment.provider, ShopGateway)
        is_credited = row["wallet_id"] and row["order_currency"] == payment.currency
        facts = Facts(
            payment,
            pays_the_order=row["paid_by"] == payment.id,
            changed_at=row["changed_at"],
            not_in_the_wallet=await _not_in_the_wallet(session, payment) if is_credited else 0,
            is_by_staff=gateway.confirmed_by == "staff",
            receipt_means_paid=gateway.receipt_means_paid,
        )
        disposed.append(dispose(facts, evidence, soon))
        for refund in msgspec.convert(row["own_refunds"], list[RefundFacts]):
            disposed.append(dispose_refund(refund, payment, evidence, soon))
    return disposed


async def _not_in_the_wallet(session: Session, payment: Payment) -> int:
    event_ids = [stable_id(payment.id, number + 1) for number in range(payment.version)]
    return payment.announced_minor - await crediting.booked_of(session, event_ids)


DISPOSERS = (Disposer("order", read), of_notices("attempt", intents.VERIFY))
