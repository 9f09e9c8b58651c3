"""Fluid's external-id webhook, and the checkout response that a shop forwards."""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Literal

from paystream.errors import SignatureError, UnusableError
from paystream.ids import stable_id
from paystream.money import exponent_of, to_minor
from paystream.webhooks.body import read_json
from paystream.webhooks.fields import Fields, SideMatters, checked_id
from paystream.webhooks.mentions import Concern, Gist
from paystream.webhooks.source import (
    Delivery,
    Headers,
    Proof,
    Source,
    check_hex_hmac,
    hex_hmac,
    is_one_of,
    unhandled,
)
from schemas.events import Address, FluidEvent
from schemas.topics import FLUID_EXTERNAL_ID, Publication

CHECKOUT_PATH = "/webhooks/fluid/checkout/"

_EVENT_NAMES = ("ORDER_EXTERNAL_ID_SYNCED", "ORDER_EXTERNAL_ID_UPDATED")
# Proxies drop or rename a header with an underscore. Fluid sends the same token in the last.
_TOKEN_HEADERS = (b"auth_token", b"auth-token", b"x-auth-token", b"x-fluid-token")
_NO_ADDRESS = Address()
_TOTALS = ("order_total_after_points_redemption", "amount", "total")
_ANY_WITH_HUNDREDTHS = "USD"


def sources(tolerance_seconds: int) -> tuple[Source, ...]:
    route = partial(
        Source,
        provider="fluid",
        secret_setting="FLUID_WEBHOOK_SECRET",
        verify=partial(verify, tolerance_seconds=tolerance_seconds),
        sign=sign,
        concern=_concern,
        weaker_proofs=(Proof("FLUID_AUTH_TOKEN", _check_token, _show_token),),
    )
    return (
        route(paths=("/webhooks/fluid", "/webhook"), parse=parse_webhook),
        route(paths=(CHECKOUT_PATH,), parse=parse_checkout),
    )


def _concern(gist: Gist) -> Concern:
    """Fluid takes no money, and any of its events may quote an order's total and status."""
    names = tuple(word for word in gist.words if word.name in ("event", "eventname", "name"))
    is_back, token = gist._replace(words=names).stake == "money back", gist.id("carttoken")
    carts = (f"cart:{token}",) if token else ()
    # The shop also has orders that were paid in other ways.
    return Concern("money back" if is_back else "nothing", carts, "anybody's", ("orderid",))


def sign(secret: bytes, body: bytes, unix_time: int) -> dict[str, str]:
    signature = hex_hmac(secret, b"%d.%b" % (unix_time, body))
    return {"X-Fluid-Timestamp": str(unix_time), "X-Fluid-Signature": signature}


def verify(
    secrets: Sequence[bytes], headers: Headers, delivery: Delivery, tolerance_seconds: int
) -> None:
    signature = headers.get(b"x-fluid-signature")
    timestamp = headers.get(b"x-fluid-timestamp", b"").strip()
    if not signature or not timestamp.isdigit() or len(timestamp) > 16:
        raise SignatureError("X-Fluid-Signature and a numeric X-Fluid-Timestamp are required")
    check_hex_hmac(secrets, b"%b.%b" % (timestamp, delivery.body), signature)
    if abs(delivery.received_at // 1_000_000 - int(timestamp)) > tolerance_seconds:
        raise SignatureError(f"X-Fluid-Timestamp is more than {tolerance_seconds} s from now")


def _check_token(secrets: Sequence[bytes], headers: Headers, _delivery: Delivery) -> None:
    if not is_one_of(secrets, *(headers.get(name, b"").strip() for name in _TOKEN_HEADERS)):
        raise SignatureError("neither AUTH_TOKEN nor X-Auth-Token holds the token")


def _show_token(secret: bytes, _body: bytes, _unix_time: int) -> dict[str, str]:
    return {"X-Auth-Token": secret.decode()}


def parse_webhook(delivery: Delivery) -> Publication:
    content = read_json(delivery.body, delivery.charset)
    envelope = Fields(content)
    payload = envelope.child("payload") or envelope
    if _event_name(payload, envelope) not in _EVENT_NAMES:
        return unhandled("fluid", "the event is not order.external_id_synced", delivery, content)
    order = payload.required_child("order")
    # A resend keeps the envelope's id, but may get a new timestamp.
    envelope_id = envelope.text("id")
    event_id = stable_id(envelope_id, payload.value("order")) if envelope_id else stable_id(content)
    return _publication("WEBHOOK", event_id, order.id("cart_token"), order, delivery)


def parse_checkout(delivery: Delivery) -> Publication:
    token = checked_id(delivery.path.removeprefix(CHECKOUT_PATH), "the cart token in the path")
    content = read_json(delivery.body, delivery.charset)
    order = Fields(content).required_child("order")
    # The signature does not cover the path, so a body that names its cart has the last word.
    if order.id("cart_token") not in (None, token):
        raise order.error("cart_token", "it differs from the cart token in the path")
    return _publication("CHECKOUT", stable_id(token, content), token, order, delivery)


def confirmation_url(checkout_response: bytes) -> str | None:
    with suppress(UnusableError):
        url = (
            Fields(read_json(checkout_response))
            .required_child("order")
            .value("order_confirmation_url")
        )
        if isinstance(url, str) and url.startswith(("https://", "http://")) and url.isprintable():
            return url
    return None


def _event_name(payload: Fields, envelope: Fields) -> str:
    resource = payload.word("resource") or envelope.word("resource")
    event = payload.word("event") or envelope.word("event")
    if resource and event and "." not in event:
        return f"{resource}_{event}"
    return (event or payload.word("event_name") or envelope.word("name") or "").replace(".", "_")


def _publication(
    source: Literal["WEBHOOK", "CHECKOUT"],
    event_id: str,
    token: str | None,
    order: Fields,
    delivery: Delivery,
) -> Publication:
    side = SideMatters()
    currency = side.read(order, "currency_code", _currency)
    event = FluidEvent(
        event_id=event_id,
        received_at=delivery.received_at,
        raw_body=delivery.kept_body,
        source=source,
        cart_token=token,
        fluid_order_id=order.id("id") or order.id("order_id"),
        bydesign_order_id=_bydesign_order_id(order),
        address=_address(order, "ship_to", side) or _address(order, "shipping_address", side),
        buyer_name=_full_name(order, side),
        total_minor=side.read(order, "total", _total),
        currency=currency,
        unread=side.unread,
    )
    key = token or event.fluid_order_id
    if key is None:
        raise UnusableError("the order has neither a cart_token nor an id")
    return Publication(FLUID_EXTERNAL_ID, key, event)


def _bydesign_order_id(order: Fields) -> int | None:
    text = order.text("external_id")
    if text is None:
        return None
    if text.isascii() and text.isdigit() and 0 < int(text) < 2**63:
        return int(text)
    raise order.error("external_id", "a ByDesign order id is a positive whole number")


def _currency(order: Fields, name: str) -> str | None:
    if code := order.word(name):
        exponent_of(code)
    return code


def _total(order: Fields, _name: str) -> int | None:
    """Zero is a total too: points may have paid for all of it."""
    total = next((it for it in map(order.value, _TOTALS) if it is not None), None)
    if total is None:
        return None
    return to_minor(total, _currency(order, "currency_code") or _ANY_WITH_HUNDREDTHS)


def _full_name(fields: Fields, side: SideMatters) -> str | None:
    names = side.text(fields, "first_name"), side.text(fields, "last_name")
    return " ".join(filter(None, names)) or None


def _address(order: Fields, name: str, side: SideMatters) -> Address | None:
    fields = side.read(order, name, Fields.child)
    if fields is None:
        return None
    address = Address(
        name=side.text(fields, "name") or _full_name(fields, side),
        address1=side.text(fields, "address1"),
        address2=side.text(fields, "address2"),
        city=side.text(fields, "city"),
        state=side.text(fields, "state") or side.text(fields, "subdivision_code"),
        postal_code=side.text(fields, "postal_code"),
        country_code=side.read(fields, "country_code", Fields.word),
    )
    return None if address == _NO_ADDRESS else address
