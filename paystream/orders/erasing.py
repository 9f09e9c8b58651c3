"""Erasing an order's buyer: the contact, each prompted phone, and the gateways' records."""

from paystream.effects.model import Effect
from paystream.erasure import Eraser, Erasure
from paystream.orders import store
from paystream.orders.intents import OPEN, entities_of
from paystream.orders.listeners import EMAIL, MESSAGE
from paystream.orders.model import entity_of


async def erase_order(erasure: Erasure, order_id: str) -> None:
    order = await store.order_by_id(erasure.session, order_id, lock=True)
    payments = await store.payments_of(erasure.session, order_id)
    attempts = [entity for payment in payments for entity in entities_of(payment)]
    await erasure.from_calls([entity_of(order_id), *attempts], ("phone",), _reads_the_contact)
    erasure.values.update(it for name, it in order.contact.items() if name != "channel")
    for payment in payments:
        ids = [payment.id, payment.attempt_ref, payment.provider_ref, payment.receipt]
        ids += (refund.reference for refund in await store.refunds_of(erasure.session, payment.id))
        erasure.references.update(filter(None, (*ids, *payment.refunds, *payment.disputes)))
    await erasure.remove(
        "contacts",
        "UPDATE orders SET contact = '{}' WHERE id = %(id)s AND contact <> '{}' RETURNING true",
        id=order_id,
    )
    await erasure.remove(
        "gateway records",
        """UPDATE order_log SET payload = NULL
           WHERE order_id = %(id)s AND payload IS NOT NULL RETURNING true""",
        id=order_id,
    )
    if order.contact and order.paid_by is None:
        erasure.notes.append("It is not paid. If it is paid later, no receipt is sent.")


def _reads_the_contact(effect: Effect) -> bool:
    return effect.kind in (OPEN, EMAIL, MESSAGE)


ERASERS = (Eraser("order", erase_order),)
