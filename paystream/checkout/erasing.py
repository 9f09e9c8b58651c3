"""Erasing a cart together with its checkout."""

from paystream.carts import erasing as carts
from paystream.checkout.plan import entity_of
from paystream.effects.store import lock_entities
from paystream.erasure import Eraser, Erasure

_NOBODY = "payer:erased"
# A customer's ids stay, as the results of these calls, so that no second account is opened.
_FIELDS = (
    *("shippingInformation", "loginUuid", "default_address_attributes"),
    *("first_name", "last_name", "email", "address1", "address2", "city", "state", "zipcode"),
    *("FirstName", "LastName", "Email"),
    *(
        use + part
        for use in ("Shipping", "Billing")
        for part in ("Street1", "Street2", "City", "State", "PostalCode", "Country")
    ),
)


async def erase_cart(erasure: Erasure, token: str) -> None:
    await carts.erase_cart(erasure, token)
    session = erasure.session
    await lock_entities(session, [entity_of(token)])
    sql = "SELECT former_payers || payer FROM checkouts WHERE cart_token = %(token)s"
    if payers := await session.value(sql, token=token):
        await lock_entities(session, payers)
        await erasure.from_calls([entity_of(token), *payers], _FIELDS)
        await erasure.remove(
            "links to an e-mail address",
            """UPDATE checkouts
               SET payer = %(nobody)s, former_payers = '{}', confirmation_url = NULL
               WHERE cart_token = %(token)s AND payer <> %(nobody)s RETURNING true""",
            token=token,
            nobody=_NOBODY,
        )


ERASERS = (Eraser("cart", erase_cart),)
