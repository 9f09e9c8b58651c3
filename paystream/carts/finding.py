"""What a cart is filed under in `cart_references`, which holds it only as Avro."""

from paystream.carts.fold import references_in
from paystream.traits import words_of_name
from schemas.events import Cart

NAME, AMOUNT = "name:", "amount:"


def filed_under(cart: Cart) -> set[str]:
    """Its ids, each word of its people's names, and the amount of each line and of them all."""
    keys = references_in(cart)
    names = {payment.payer_name for payment in cart.payments}
    for order in cart.orders:
        names |= {order.buyer_name, order.address.name if order.address else None}
    keys.update(NAME + word for name in names if name for word in words_of_name(name))
    keys.update(f"{AMOUNT}{it.amount_minor} {it.currency}" for it in cart.lines if it.amount_minor)
    payable = [line for line in cart.lines if line.status not in ("DECLINED", "FAILED")]
    if len(payable) > 1:
        keys.add(f"{AMOUNT}{sum(it.amount_minor or 0 for it in payable)} {payable[0].currency}")
    return keys
