"""Erasing a sale. We hold nothing of its buyer, outside the bodies of Mercado Pago's webhooks."""

from paystream.erasure import Eraser, Erasure
from paystream.vending.store import find_sale


async def erase_sale(erasure: Erasure, reference: str) -> None:
    sale = await find_sale(erasure.session, "reference", reference)
    if sale and sale.order_id:
        erasure.references.add(sale.order_id)


ERASERS = (Eraser("sale", erase_sale),)
