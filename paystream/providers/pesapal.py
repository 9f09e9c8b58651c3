"""Pesapal API 3.0: a redirect. Its messages are unsigned and say only "ask me"."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any
from urllib.parse import urlencode

from paystream.effects.model import Done, NotYet, Outcome, Unknown
from paystream.effects.replies import Reply, turned_away
from paystream.errors import RefusedError, UnusableError
from paystream.money import to_major, to_minor
from paystream.settings import Settings
from paystream.shop.calls import checked_token, undecided, with_token
from paystream.shop.finding import Finding
from paystream.shop.gateway import (
    ROUTES,
    Accepted,
    Account,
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
from paystream.webhooks.source import Answer, Delivery, Source, check_url_secret, form_fields
from schemas.events import GatewayNotice
from schemas.topics import Publication

NAME = "pesapal"

_IPN_SECRET = "PESAPAL_WEBHOOK_SECRET"
_RETURN_SECRET = "PESAPAL_RETURN_SECRET"  # every buyer's browser sees this one
_TOKEN_SECONDS = 300
_STANDINGS: dict[str | None, Any] = {"1": "paid", "2": "failed", "3": "reversed"}


def parse(delivery: Delivery) -> Publication:
    reference = _fields(delivery).required_id("order_tracking_id")
    return notice(NAME, delivery, reference, attempt_ref=reference)


def _fields(delivery: Delivery) -> Fields:
    has_body = bool(delivery.body.strip())
    return Fields(
        read_json(delivery.body, delivery.charset) if has_body else form_fields(delivery.query)
    )


def _acknowledge(delivery: Delivery) -> Answer:
    fields = _fields(delivery)
    return Answer(
        200,
        {
            "orderNotificationType": fields.value("order_notification_type") or "IPNCHANGE",
            "orderTrackingId": fields.value("order_tracking_id"),
            "orderMerchantReference": fields.value("order_merchant_reference"),
            "status": 200,
        },
    )


def _send_on(delivery: Delivery) -> Answer:
    query = urlencode({"order": form_fields(delivery.query).get("order", ""), "provider": NAME})
    return Answer(303, b"", ((b"location", f"/success?{query}".encode()),))


class Pesapal(ShopGateway):
    name = NAME
    settings_prefix = "PESAPAL_"

    def __init__(self, settings: Settings, tokens: Tokens) -> None:
        names = ("PESAPAL_API_URL", "PESAPAL_CONSUMER_KEY", "PESAPAL_CONSUMER_SECRET")
        settings.require(*names, "PAYSTREAM_ENCRYPTION_KEYS", "PAYSTREAM_PUBLIC_URL")
        super().__init__(settings, tokens)
        self._account = Account.of("Pesapal", *map(settings.text, names))
        self._ipn_id: str | None = None

    @classmethod
    def sources(cls, settings: Settings) -> Sequence[Source]:
        both = {"verify": check_url_secret, "methods": ("POST", "GET")}
        return [
            route(
                NAME, "webhook", parse, secret_setting=_IPN_SECRET, acknowledge=_acknowledge, **both
            ),
            route(
                NAME, "callback", parse, secret_setting=_RETURN_SECRET, acknowledge=_send_on, **both
            ),
        ]

    def check_open(self, amount_minor: int, currency: str, buyer: Mapping[str, str]) -> None:
        if not (buyer.get("email") or buyer.get("phone")):
            raise RefusedError("Pesapal needs the buyer's email or phone")

    def check_refund(self, attempt: Attempt, amount_minor: int) -> None:
        if attempt.refunded_minor:
            raise RefusedError("Pesapal allows one refund for a payment")
        if not attempt.receipt:
            raise RefusedError("Pesapal gave no confirmation code for this payment")

    async def open(self, attempt: Attempt, buyer: Mapping[str, str]) -> Outcome:
        if self._ipn_id is None:
            url = self.address(f"{ROUTES}/{NAME}/webhook", _IPN_SECRET)
            ipn = {"url": url, "ipn_notification_type": "POST"}
            reply = await self._call("POST", "/api/URLSetup/RegisterIPN", ipn)
            self._ipn_id = text_at(reply.json(), "ipn_id")
            if self._ipn_id is None:
                return _refusal(reply) or undecided("Pesapal", reply)
        back = self.address(f"{ROUTES}/{NAME}/callback", _RETURN_SECRET)
        order = {
            "id": attempt.id,
            "currency": attempt.currency,
            "amount": to_major(attempt.amount_minor, attempt.currency),
            "description": f"Order {attempt.order_id}"[:100],
            "callback_url": f"{back}&{urlencode({'order': attempt.order_id})}",
            "notification_id": self._ipn_id,
            "billing_address": {
                "email_address": buyer.get("email"),
                "phone_number": buyer.get("phone"),
            },
        }
        reply = await self._call("POST", "/api/Transactions/SubmitOrderRequest", order)
        reference, page = (text_at(reply.json(), n) for n in ("order_tracking_id", "redirect_url"))
        if reference and page:
            return Done(reference, Opened(reference, {"redirect_url": page}))
        return _refusal(reply) or undecided("Pesapal", reply)

    async def verify(
        self, notice: GatewayNotice, known: Attempt | None, collect: Attempt | None
    ) -> Outcome:
        reply = await self._status(notice.attempt_ref)
        record = reply.json() if reply.is_success else None
        code = text_at(record, "status_code")
        if code not in ("1", "2", "3"):
            # An unpaid order is an error inside a 200.
            is_answer = code or text_at(record, "error", "code")
            return (
                NotYet("Pesapal has no payment yet") if is_answer else undecided("Pesapal", reply)
            )
        currency = (text_at(record, "currency") or "").upper()
        try:
            amount_minor = to_minor(at(record, "amount"), currency)
        except UnusableError as error:
            return NotYet(f"Pesapal's record cannot be read: {error}")
        finding = Finding(
            status="failed" if code == "2" else "paid",
            attempt_ref=notice.attempt_ref,
            provider_ref=notice.attempt_ref,
            receipt=text_at(record, "confirmation_code"),
            attempt_id=text_at(record, "merchant_reference") or "?",
            amount_minor=amount_minor,
            currency=currency,
            payload=reply.text,
        )
        if code != "3":
            return found(finding)
        # Reversed: by our refund if we asked for one, else by the payer's side.
        asked = known and (known.refund.total_minor if known.refund else known.refunded_minor)
        if asked:
            return found(replace(finding, refunded_minor=asked))
        return found(replace(finding, dispute_ref="reversed"))

    async def look(self, attempt: Attempt) -> Looked:
        if attempt.attempt_ref is None:
            return Unknown("the attempt never got an id")
        reply = await self._status(attempt.attempt_ref)
        record = reply.json() if reply.is_success else None
        code, error = text_at(record, "status_code"), text_at(record, "error", "code")
        if code not in _STANDINGS:
            if code == "0" or error == "payment_details_not_found":
                return Standing("open")
            return NotYet(f"Pesapal error {error[:60]}") if error else undecided("Pesapal", reply)
        currency = (text_at(record, "currency") or "").upper()
        try:
            amount_minor = to_minor(at(record, "amount"), currency)
        except UnusableError as problem:
            return NotYet(f"Pesapal's record cannot be read: {problem}")
        return Standing(_STANDINGS[code], amount_minor, currency, None if code == "3" else 0)

    async def refund(self, attempt: Attempt, refund: Refund) -> Outcome:
        request = {
            "confirmation_code": attempt.receipt,
            "amount": to_major(refund.amount_minor, attempt.currency),
            "username": "paystream",
            "remarks": "Refund",
        }
        reply = await self._call("POST", "/api/Transactions/RefundRequest", request)
        status = text_at(reply.json(), "status") if reply.is_success else None
        if status == "200":
            return Done("accepted; it needs the merchant's approval at Pesapal", Accepted())
        if status == "500":
            return declined(text_at(reply.json(), "message") or "Pesapal refused it")
        unknown = Unknown(f"Pesapal answered {reply.status}", needs_person=True)
        return turned_away("Pesapal", reply) or unknown

    async def _status(self, reference: str | None) -> Reply:
        query = urlencode({"orderTrackingId": reference})
        return await self._call("GET", f"/api/Transactions/GetTransactionStatus?{query}")

    async def _call(self, method: str, path: str, body: dict[str, Any] | None = None) -> Reply:
        url, data = self.settings.text("PESAPAL_API_URL") + path, body and exact_json(body)
        return await with_token(
            self.tokens,
            self._account,
            self._new_token,
            lambda bearer: self.http.send(method, url, data or None, bearer),
        )

    async def _new_token(self) -> tuple[str, float]:
        login = {n: self.settings.text(f"PESAPAL_{n}") for n in ("consumer_key", "consumer_secret")}
        url = f"{self.settings.pesapal_api_url}/api/Auth/RequestToken"
        reply = await self.http.send("POST", url, exact_json(login))
        return checked_token("Pesapal", reply, text_at(reply.json(), "token"), _TOKEN_SECONDS)


def _refusal(reply: Reply) -> Done | None:
    # A success can hold an `error` whose fields are all null.
    code = text_at(reply.json(), "error", "code")
    return declined(f"Pesapal error {code}") if code and reply.status in (200, 400) else None
