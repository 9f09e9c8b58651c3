"""The order webhook. Only the order's id in the query is signed, so the body is a hint."""

import hmac
import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress

from paystream.errors import SignatureError, UnusableError
from paystream.ids import stable_id
from paystream.webhooks.body import read_json
from paystream.webhooks.fields import Fields
from paystream.webhooks.source import Delivery, Headers, Source, form_fields, hex_hmac, unhandled
from schemas.events import MercadoPagoNotice
from schemas.topics import MERCADOPAGO_NOTICES, Publication

PATH = "/notification/mercadopago"

SecretsByOwner = Callable[[], Mapping[str, Sequence[bytes]]]

_ORDER_ID = re.compile(r"[A-Za-z][\w-]{0,199}", re.ASCII)  # a number is some other resource
_SMALLEST_MILLISECONDS = 10**11


def source(secrets: SecretsByOwner, tolerance_seconds: int | None) -> Source:
    return Source(
        provider="mercadopago",
        paths=(PATH,),
        secret_setting="BALLBOX_MERCADOPAGO_WEBHOOK_SECRET",
        keyring=lambda: [secret for theirs in secrets().values() for secret in theirs],
        verify=lambda _all, headers, it: signers(secrets(), headers, it, tolerance_seconds),
        parse=parse,
        sign=None,
        accepted_status=200,
    )


def signers(
    secrets: Mapping[str, Sequence[bytes]],
    headers: Headers,
    delivery: Delivery,
    tolerance_seconds: int | None,
) -> tuple[str, ...]:
    """The owners whose secret made the signature. Several can share one application."""
    pairs = (part.partition(b"=") for part in headers.get(b"x-signature", b"").split(b","))
    parts = {name.strip().lower(): value.strip() for name, _, value in pairs}
    stamp, given = parts.get(b"ts", b""), parts.get(b"v1", b"").lower()
    if not given or not stamp.isdigit() or len(stamp) > 16:
        raise SignatureError("x-signature needs a numeric ts and v1")
    order_id = form_fields(delivery.query).get("data.id", "").encode()
    request_id = headers.get(b"x-request-id", b"")
    # Mercado Pago's guide signs the id in lower case, and its own libraries sign it as sent.
    manifests = {_manifest(it, request_id, stamp) for it in (order_id, order_id.lower())}
    owners = tuple(
        owner
        for owner, theirs in secrets.items()
        if any(
            hmac.compare_digest(hex_hmac(secret, manifest).encode(), given)
            for secret in theirs
            for manifest in manifests
        )
    )
    if not owners:
        raise SignatureError("the signature matches no owner's secret")
    seconds = int(stamp) // 1000 if int(stamp) >= _SMALLEST_MILLISECONDS else int(stamp)
    if tolerance_seconds and abs(delivery.received_at // 10**6 - seconds) > tolerance_seconds:
        raise SignatureError(f"ts is more than {tolerance_seconds} s from now")
    return owners


def parse(delivery: Delivery) -> Publication:
    query = form_fields(delivery.query)
    order_id = query.get("data.id", "")
    content = order_id, delivery.body
    if not _ORDER_ID.fullmatch(order_id) or query.get("type", "order").lower() != "order":
        return unhandled("mercadopago", "the query names no order", delivery, content)
    notice = MercadoPagoNotice(
        event_id=stable_id(content),
        received_at=delivery.received_at,
        raw_body=delivery.kept_body,
        order_id=order_id,
        signed_by=delivery.signers,
        claimed_status=_claimed_status(delivery),
    )
    return Publication(MERCADOPAGO_NOTICES, order_id, notice)


def _manifest(order_id: bytes, request_id: bytes, stamp: bytes) -> bytes:
    pairs = ((b"id", order_id), (b"request-id", request_id), (b"ts", stamp))
    return b"".join(b"%b:%b;" % pair for pair in pairs if pair[1])


def _claimed_status(delivery: Delivery) -> str | None:
    with suppress(UnusableError):  # the order is fetched whatever the body says
        body = Fields(read_json(delivery.body, delivery.charset))
        # An order that is refunded in part is still `processed`. Only the action says more.
        if body.word("action") == "ORDER.REFUNDED":
            return "refunded"
        said = (body.child("data") or Fields({})).id("status") or body.id("action")
        return said and said.lower().removeprefix("order.")
    return None
