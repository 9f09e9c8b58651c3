"""Lemon Squeezy: a hosted checkout, and webhooks signed with a shared secret."""

from collections.abc import Mapping, Sequence
from datetime import UTC, datetime, timedelta
from typing import Any
from urllib.parse import quote

from paystream.effects.answers import ANY, Answers, Said, rows
from paystream.effects.model import Done, Outcome, Refused, Unknown, details_of
from paystream.errors import RefusedError, SignatureError
from paystream.reply import Reply
from paystream.settings import Settings
from paystream.shop.finding import Finding, strange_word
from paystream.shop.gateway import (
    Attempt,
    Opened,
    Refund,
    ShopGateway,
    Tokens,
    at,
    declined,
    found,
    text_at,
)
from paystream.shop.notices import notice, route
from paystream.shop.standing import Looked, Standing
from paystream.webhooks.body import exact_json, read_json
from paystream.webhooks.fields import Fields
from paystream.webhooks.mentions import Concern, Gist
from paystream.webhooks.source import (
    Delivery,
    Headers,
    Source,
    check_hex_hmac,
    hex_hmac,
    unhandled,
)
from schemas.events import GatewayNotice
from schemas.topics import Publication

NAME = "lemonsqueezy"

_JSON_API = "application/vnd.api+json"
_STATUSES: dict[str, Any] = {
    **dict.fromkeys(("paid", "refunded", "partial_refund", "fraudulent"), "paid"),
    "pending": "processing",
    "failed": "denied",
}
ANSWERS = Answers(
    "Lemon Squeezy", "LEMONSQUEEZY_API_URL", rows("refused", (400, 403, 404, 422), ANY)
)


def check_signature(secrets: Sequence[bytes], headers: Headers, delivery: Delivery) -> None:
    if b"x-signature" not in headers:
        raise SignatureError("the X-Signature header is missing")
    check_hex_hmac(secrets, delivery.body, headers[b"x-signature"])


def parse(delivery: Delivery) -> Publication:
    content = read_json(delivery.body, delivery.charset)
    body = Fields(content)
    meta = body.required_child("meta")
    event = meta.required_id("event_name").lower()  # from the signed body, never the header
    if event not in ("order_created", "order_refunded"):
        return unhandled(NAME, "the event is not about an order", delivery, content)
    data, custom = body.required_child("data"), meta.child("custom_data")
    attributes = data.child("attributes")
    key = event, data.required_id("id"), attributes and attributes.text("refunded_amount")
    # The API does not return custom_data, so this is the only link to our order.
    order_id = custom and custom.id("order_id")
    return notice(NAME, delivery, key, attempt_ref=data.id("id"), order_id=order_id)


def _concern(gist: Gist) -> Concern:
    """We sell no subscriptions, and a licence key is not money."""
    stake = "nothing" if gist.says("^license_key_") else gist.stake
    if gist.says("^order_"):
        return Concern(stake, by=("orderid", "dataid"))
    return Concern(stake, whose="anybody's", by=("orderid",))


class LemonSqueezy(ShopGateway):
    name = NAME
    settings_prefix = "LEMONSQUEEZY_"
    looks_per_second = 2.5  # half of its 300 calls a minute
    shared_for = timedelta(hours=24)  # and then the checkout expires

    def __init__(self, settings: Settings, tokens: Tokens) -> None:
        settings.require("LEMONSQUEEZY_API_KEY", "LEMONSQUEEZY_STORE_ID")
        super().__init__(settings, tokens)

    @classmethod
    def sources(cls, settings: Settings) -> Sequence[Source]:
        return [
            route(
                NAME,
                "webhook",
                parse,
                secret_setting="LEMONSQUEEZY_WEBHOOK_SECRET",
                verify=check_signature,
                concern=_concern,
                sign=lambda secret, body, _now: {"X-Signature": hex_hmac(secret, body)},
            )
        ]

    def check_open(self, amount_minor: int, currency: str, buyer: Mapping[str, str]) -> None:
        if self.settings.lemonsqueezy_variant_id is None:
            raise RefusedError("a Lemon Squeezy checkout needs LEMONSQUEEZY_VARIANT_ID")
        if currency != self.settings.lemonsqueezy_currency:
            raise RefusedError(f"the store sells in {self.settings.lemonsqueezy_currency}")

    def would_accept(self, attempt: Attempt) -> bool:
        """A checkout from before the shop went live takes test cards."""
        was_test = (attempt.terms or {}).get("mode") == "test"
        return self.settings.lemonsqueezy_test_mode or not was_test

    async def open(self, attempt: Attempt, buyer: Mapping[str, str]) -> Outcome:
        custom = {"custom": {"order_id": attempt.order_id}}
        checkout = {
            "type": "checkouts",
            "attributes": {
                "custom_price": attempt.amount_minor,
                "checkout_data": custom,
                # A discount or another variant would be paid for, and then not accepted.
                "checkout_options": {"discount": False},
                "product_options": {"enabled_variants": [self.settings.lemonsqueezy_variant_id]},
                "expires_at": f"{datetime.now(UTC) + self.shared_for:%Y-%m-%dT%H:%M:%SZ}",
            },
            "relationships": {
                kind: {"data": {"type": f"{kind}s", "id": self.settings.text(setting)}}
                for kind, setting in (
                    ("store", "LEMONSQUEEZY_STORE_ID"),
                    ("variant", "LEMONSQUEEZY_VARIANT_ID"),
                )
            },
        }
        reply = await self._call("POST", "/v1/checkouts", checkout)
        if url := text_at(reply.json(), "data", "attributes", "url"):
            return Done(details=Opened(None, {"redirect_url": url}, self._terms()))
        return _refusal(reply) or _said(reply).of_a_question()

    async def verify(
        self, notice: GatewayNotice, known: Attempt | None, collect: Attempt | None
    ) -> Outcome:
        reply = await self._call("GET", f"/v1/orders/{quote(notice.attempt_ref or '', safe='')}")
        return self._read(reply, notice.order_id, known) or _said(reply).of_a_question()

    async def look(self, attempt: Attempt) -> Looked:
        if attempt.attempt_ref is None:
            return Unknown("only a webhook names the order behind a checkout, and none came")
        reply = await self._call("GET", f"/v1/orders/{quote(attempt.attempt_ref, safe='')}")
        if reply.status == 404 and at(reply.json(), "errors"):
            return Standing("absent")
        if (read := self._read(reply, attempt.order_id, attempt)) is None:
            return _said(reply).of_a_question()
        if not (finding := details_of(read, Finding)):
            return Standing("absent")  # as a sale of ours
        if finding.status != "paid":
            return Standing("failed" if finding.status == "denied" else "open")
        money = finding.amount_minor, finding.currency, max(finding.refunded_minor, 0)
        return Standing("disputed" if finding.dispute_ref else "paid", *money)

    async def refund(self, attempt: Attempt, refund: Refund) -> Outcome:
        # The buyer gets the tax back too, in proportion. With no amount, all that is left.
        gross = attempt.gross_minor or attempt.amount_minor
        part = {"amount": _scaled(refund.amount_minor, gross, attempt.amount_minor)}
        attributes = {} if refund.total_minor >= attempt.amount_minor else part
        order = {"type": "orders", "id": attempt.attempt_ref, "attributes": attributes}
        path = f"/v1/orders/{quote(attempt.attempt_ref or '', safe='')}/refund"
        reply = await self._call("POST", path, order)
        return (
            _refusal(reply)
            or self._read(reply, attempt.order_id, attempt)
            or _said(reply).of_a_call(needs_person=True)
        )

    def _terms(self) -> dict[str, str]:
        settings = self.settings
        return {
            "store": settings.text("LEMONSQUEEZY_STORE_ID"),
            "variant": str(settings.lemonsqueezy_variant_id or ""),
            "mode": "test" if settings.lemonsqueezy_test_mode else "live",
        }

    def _disowned(self, order: Any, known: Attempt | None) -> Done | Refused | None:
        """A sale is ours by today's settings, by those of its checkout, or because it once was."""
        if known and known.attempt_ref:
            return None
        opened_under = known.terms if known and self.would_accept(known) else None
        if opened_under and _difference(order, opened_under) is None:
            return None
        return _difference(order, self._terms())

    def _read(
        self, reply: Reply, order_id: str | None, known: Attempt | None
    ) -> Done | Refused | None:
        order = at(reply.json(), "data", "attributes")
        total, tax, refunded = (_cents(order, n) for n in ("total", "tax", "refunded_amount"))
        status, reference = text_at(order, "status"), text_at(reply.json(), "data", "id")
        if not reply.is_success or not status or not reference or total is None:
            return None
        if disowned := self._disowned(order, known):
            return disowned
        ours = total if at(order, "tax_inclusive") else total - (tax or 0)
        is_full = status.lower() == "refunded" or (refunded or 0) >= total
        finding = Finding(
            status=_STATUSES.get(status.lower(), "pending"),
            attempt_ref=reference,
            provider_ref=reference,
            order_id=order_id,
            amount_minor=ours,
            currency=(text_at(order, "currency") or "?").upper(),
            gross_minor=total,
            refunded_minor=ours if is_full else min(_scaled(refunded or 0, ours, total), ours - 1),
            dispute_ref="fraudulent" if status.lower() == "fraudulent" else None,
            doubt=None if status.lower() in _STATUSES else strange_word(status),
            payload=reply.text,
        )
        return found(finding)

    async def _call(self, method: str, path: str, data: object = None) -> Reply:
        key = self.settings.text("LEMONSQUEEZY_API_KEY")
        headers = {"Authorization": f"Bearer {key}", "Accept": _JSON_API, "Content-Type": _JSON_API}
        body = exact_json({"data": data}) if data else None
        return await self.http.send(
            method, self.settings.lemonsqueezy_api_url + path, body, headers
        )


def _difference(order: Any, terms: Mapping[str, str]) -> Done | Refused | None:
    if text_at(order, "store_id") != terms["store"]:
        return Done("ignored: another store's order")
    if bool(at(order, "test_mode")) != (terms["mode"] == "test"):
        return Done("ignored: its test_mode is not LEMONSQUEEZY_TEST_MODE")
    # Anyone can put an order's id in the address of another product's checkout.
    variant = text_at(order, "first_order_item", "variant_id")
    if terms["variant"] and variant not in (None, terms["variant"]):
        return Refused(f"it bought variant {variant}, which is not LEMONSQUEEZY_VARIANT_ID")
    return None


def _said(reply: Reply) -> Said:
    error = at(reply.json(), "errors", 0)
    return ANSWERS.read(reply, (text_at(error, "title") or "error") if error else None)


def _refusal(reply: Reply) -> Done | None:
    if (said := _said(reply)).meaning != "refused":
        return None
    return declined(text_at(reply.json(), "errors", 0, "detail") or said.words)


def _cents(order: Any, name: str) -> int | None:
    text = text_at(order, name) or ""
    return int(text) if text.isdecimal() and len(text) < 16 else None


def _scaled(amount: int, numerator: int, denominator: int) -> int:
    return (2 * amount * numerator + denominator) // (2 * denominator)
