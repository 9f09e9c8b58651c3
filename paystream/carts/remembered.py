"""The carts that this process has lately read or written, kept decoded.

A cart's row is read several times in its few seconds of work. What is remembered is used only
for the very bytes that the row holds, so it is never out of date.
"""

from collections import OrderedDict

from schemas.codec import BUILT_IN
from schemas.events import Cart

_MOST_CARTS = 4000
_MOST_BYTES = 2000

_carts: OrderedDict[str, tuple[bytes, Cart]] = OrderedDict()


def decoded(token: str, stored: bytes) -> Cart:
    known = _carts.get(token)
    if known and known[0] == stored:
        return known[1]
    cart = BUILT_IN.decode(Cart, stored)
    _remember(token, stored, cart)
    return cart


def encoded(cart: Cart) -> bytes:
    stored = BUILT_IN.encode(cart)
    _remember(cart.cart_token, stored, cart)
    return stored


def _remember(token: str, stored: bytes, cart: Cart) -> None:
    _carts.pop(token, None)
    if len(stored) <= _MOST_BYTES:
        _carts[token] = stored, cart
    if len(_carts) > _MOST_CARTS:
        _carts.popitem(last=False)
