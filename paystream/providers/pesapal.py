"""Pesapal API 3.0: a redirect. Its messages are unsigned and say only "ask me"."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import timedelta
from typing import Any
from urllib.parse import urlencode

from paystream.effects.answers import ANY, Answers, Said, rows
from paystream.effects.model import Done, NotYet, Outcome, Refused, Unknown
from paystream.errors import RefusedError, UnusableError
from paystream.money import to_major, to_minor
from paystream.reply import Reply
from paystream.settings import Settings
from paystream.shop.calls import checked_token, with_token
from paystream.shop.finding import Finding, strange_word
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
# Its errors come inside HTTP 200.
ANSWERS = Answers(
    "Pesapal",
    "PESAPAL_API_URL",
    rows("done", (200,), "200")
    | rows("pending", (200,), "payment_details_not_found")
    | rows("refused", (200, 400), ANY)
    | rows(
        "our configuration",
        (ANY,),
        "invalid_api_credentials_provided",
        "invalid_consumer_key_or_secret_provided",
    ),
)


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
    shared_for = timedelta(hours=1)  # we cannot close a page, so a second one could be paid too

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
                return _not_opened(reply)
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
        return _not_opened(reply)

    async def verify(
        self, notice: GatewayNotice, known: Attempt | None, collect: Attempt | None
    ) -> Outcome:
        if known is None or known.attempt_ref != notice.attempt_ref:
            # Its record names no payee, and any merchant can give an order our reference.
            return NotYet("it matches no order that we submitted")
        reply = await self._status(notice.attempt_ref)
        record = reply.json() if reply.is_success else None
        code = text_at(record, "status_code")
        if code not in (None, "0", *_STANDINGS):
            doubt = strange_word(code)
            return found(Finding(status="pending", attempt_ref=notice.attempt_ref, doubt=doubt))
        if code not in _STANDINGS:
            return NotYet("Pesapal has no payment yet") if code else _read(reply).of_a_question()
        if text_at(record, "merchant_reference") not in (None, known.id):
            return Refused(f"Pesapal's record of {known.attempt_ref} has another reference")
        currency = (text_at(record, "currency") or "").upper()
        try:
            amount_minor = to_minor(at(record, "amount"), currency)
        except UnusableError as error:
            return NotYet(f"Pesapal's record cannot be read: {error}")
        finding = Finding(
            status="denied" if code == "2" else "paid",
            attempt_ref=notice.attempt_ref,
            provider_ref=notice.attempt_ref,
            receipt=text_at(record, "confirmation_code"),
            attempt_id=known.id,
            amount_minor=amount_minor,
            currency=currency,
            payload=reply.text,
        )
        if code != "3":
            return found(finding)
        # Reversed: by our refund if we asked for one, else by the payer's side.
        asked = known.refund.total_minor if known.refund else known.refunded_minor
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
            return _read(reply).of_a_question()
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
        said = _read(reply)
        if said.code == "200" and said.meaning == "done":
            return Done("accepted; it needs the merchant's approval at Pesapal", Accepted())
        if said.meaning in ("refused", "pending"):
            message = text_at(reply.json(), "message") or text_at(reply.json(), "error", "message")
            return declined(message or said.words)
        return said.of_a_call(needs_person=True)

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


def _read(reply: Reply) -> Said:
    """`error` is a code, or an object that holds one, or in a success an object of nulls."""
    body = reply.json()
    error = text_at(body, "error", "code") or text_at(body, "error")
    return ANSWERS.read(reply, error or text_at(body, "status"))


def _not_opened(reply: Reply) -> Outcome:
    said = _read(reply)
    return (
        declined(f"Pesapal error {said.code}")
        if said.meaning == "refused"
        else said.of_a_question()
    )
