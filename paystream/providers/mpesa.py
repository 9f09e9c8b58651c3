"""M-Pesa (Daraja): a prompt on the buyer's phone. Its messages are unsigned; the query decides."""

import re
from base64 import b64encode
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from typing import Any
from zoneinfo import ZoneInfo

from paystream.effects.answers import ANY, Answers, Said, rows
from paystream.effects.model import Done, NotYet, Outcome, Unknown
from paystream.errors import RefusedError, UnusableError
from paystream.http import basic_auth
from paystream.money import to_minor
from paystream.reply import Reply
from paystream.settings import Settings
from paystream.shop.calls import checked_token, with_token
from paystream.shop.contact import plain_phone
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
    declined,
    found,
    text_at,
)
from paystream.shop.notices import notice, route
from paystream.shop.standing import Looked, Standing
from paystream.webhooks.body import exact_json, read_json
from paystream.webhooks.fields import Fields
from paystream.webhooks.source import Answer, Delivery, Source, check_url_secret
from schemas.events import GatewayNotice
from schemas.topics import Publication

NAME = "mpesa"
ALIAS = "mobile"
"""Safaricom rejects addresses that hold its own name, so these are the ones that it is given."""

_SECRET = "MPESA_WEBHOOK_SECRET"
_MANY_MEANINGS = "500.001.1001"
# By a word in its message, the first that matches.
_BY_MESSAGE = {
    "process": "still processing",
    "credential": "wrong credentials",
    "merchant": "no such merchant",
    "not exist": "no such prompt",
}
_LOCKED, _FORGOTTEN = f"{_MANY_MEANINGS} subscriber locked", f"{_MANY_MEANINGS} no such prompt"
ANSWERS = Answers(
    "M-Pesa",
    "MPESA_API_URL",
    rows("done", (200,), "0")
    | rows("pending", (ANY,), "4999", _MANY_MEANINGS, f"{_MANY_MEANINGS} still processing")
    # No list of failures is whole, so any other result code is one.
    | rows("refused", (200, 400), ANY)
    | rows("refused", (ANY,), _LOCKED, _FORGOTTEN)
    | rows("try again", (ANY,), "500.003.02", "500.003.03")
    | rows(
        "our configuration",
        (ANY,),
        f"{_MANY_MEANINGS} wrong credentials",
        f"{_MANY_MEANINGS} no such merchant",
    ),
)
_BAD_TOKEN = ("404.001.03", "400.003.01")
_PROMPT_LASTS = timedelta(minutes=3)
_ALREADY_REVERSED = "R000001"
_PHONE = re.compile(r"(?:\+?254)?0?([17][0-9]{8})")


def parse(delivery: Delivery) -> Publication:
    body = Fields(read_json(delivery.body, delivery.charset))
    if envelope := body.child("body"):
        result = envelope.required_child("stk_callback")
        items = _by_name(result.child("callback_metadata"), "item", "name")
        reference = result.required_id("checkout_request_id")
        return notice(
            NAME,
            delivery,
            (reference, result.text("result_code")),
            attempt_ref=reference,
            receipt=items["MpesaReceiptNumber"].id("value")
            if "MpesaReceiptNumber" in items
            else None,
            amount_minor=_shillings(items.get("Amount"), "value"),
        )
    if reversal := body.child("result"):
        items = _by_name(reversal.child("result_parameters"), "result_parameter", "key")
        original, code = items.get("OriginalTransactionID"), reversal.required_id("result_code")
        return notice(
            NAME,
            delivery,
            (reversal.id("conversation_id"), code),
            kind="refund" if code in ("0", _ALREADY_REVERSED) else "refund_failed",
            case_ref=reversal.id("conversation_id"),
            receipt=original and original.id("value"),
        )
    receipt, amount = body.required_id("trans_id"), _shillings(body, "trans_amount")
    return notice(NAME, delivery, receipt, receipt=receipt, amount_minor=amount)


class MPesa(ShopGateway):
    name = NAME
    settings_prefix = "MPESA_"
    open_is_repeatable = False
    receipt_means_paid = True

    def __init__(self, settings: Settings, tokens: Tokens) -> None:
        names = ("API_URL", "CONSUMER_KEY", "CONSUMER_SECRET", "SHORTCODE", "PASSKEY")
        ours = ("PAYSTREAM_ENCRYPTION_KEYS", "PAYSTREAM_PUBLIC_URL")
        settings.require(*(f"MPESA_{name}" for name in names), *ours)
        super().__init__(settings, tokens)
        login = ("MPESA_API_URL", "MPESA_CONSUMER_KEY", "MPESA_CONSUMER_SECRET")
        self._account = Account.of("M-Pesa", *map(settings.text, login))

    @classmethod
    def sources(cls, settings: Settings) -> Sequence[Source]:
        accepted = Answer(200, {"ResultCode": "0", "ResultDesc": "Accepted"})
        return [
            route(
                NAME,
                name,
                parse,
                paths=tuple(f"{ROUTES}/{slug}/{name}" for slug in (NAME, ALIAS)),
                secret_setting=_SECRET,
                verify=check_url_secret,
                acknowledge=lambda _delivery: accepted,
            )
            for name in ("callback", "webhook")
        ]

    def check_open(self, amount_minor: int, currency: str, buyer: Mapping[str, str]) -> None:
        if currency != "KES" or amount_minor % 100 or amount_minor > 250_000_00:
            raise RefusedError("M-Pesa takes whole Kenyan shillings, from 1 to 250,000")
        _msisdn(buyer)

    def check_refund(self, attempt: Attempt, amount_minor: int) -> None:
        if not (self.settings.mpesa_initiator and self.settings.mpesa_security_credential):
            raise RefusedError("a reversal needs MPESA_INITIATOR and MPESA_SECURITY_CREDENTIAL")
        if not attempt.receipt:
            raise RefusedError("a reversal needs the receipt number, and no callback brought one")
        if amount_minor != attempt.amount_minor:
            raise RefusedError("M-Pesa reverses a payment whole")

    def whom_it_prompts(self, buyer: Mapping[str, str]) -> object:
        return _msisdn(buyer)

    async def open(self, attempt: Attempt, buyer: Mapping[str, str]) -> Outcome:
        settings, phone = self.settings, _msisdn(buyer)
        push = {
            "TransactionType": "CustomerBuyGoodsOnline"
            if settings.mpesa_till
            else "CustomerPayBillOnline",
            "Amount": attempt.amount_minor // 100,
            "PartyA": phone,
            "PartyB": settings.mpesa_till or settings.mpesa_shortcode,
            "PhoneNumber": phone,
            "CallBackURL": self.address(f"{ROUTES}/{ALIAS}/callback", _SECRET),
            "AccountReference": attempt.order_id[-12:],
            "TransactionDesc": "Order",
        }
        reply = await self._call("/mpesa/stkpush/v1/processrequest", self._password() | push)
        if reference := _accepted(reply, "CheckoutRequestID"):
            return Done(reference, Opened(reference))
        return _not_accepted(reply)

    async def verify(
        self, notice: GatewayNotice, known: Attempt | None, collect: Attempt | None
    ) -> Outcome:
        if known is None or known.attempt_ref is None:
            return NotYet("it matches no prompt that we sent")
        if notice.kind != "payment":
            return _reversal(notice, known)
        reply, said = await self._query(known.attempt_ref)
        reference, receipt = known.attempt_ref, notice.receipt or known.receipt
        finding = Finding(
            status="pending", attempt_ref=reference, receipt=receipt, payload=reply.text
        )
        if _is_result(reply) and said.meaning == "done":
            # The query gives no amount: the push fixed it, and only a callback can contradict it.
            amount = notice.amount_minor
            return found(
                replace(finding, status="paid", provider_ref=reference, amount_minor=amount)
            )
        if receipt and not known.is_verified:
            finding = replace(finding, doubt=f"has receipt {receipt}, and then {said.words}")
        if _is_result(reply) and said.meaning == "refused":
            return found(replace(finding, status="denied", provider_ref=reference, cause=said.code))
        since = known.collecting_since
        has_run_out = since and datetime.now(UTC) - since > _PROMPT_LASTS
        if said.code == _FORGOTTEN and (has_run_out or (finding.doubt and not since)):
            return found(replace(finding, is_idle=True))
        return said.of_a_question()

    async def look(self, attempt: Attempt) -> Looked:
        if attempt.attempt_ref is None:
            return Unknown("the prompt never got an id")
        reply, said = await self._query(attempt.attempt_ref)
        if _is_result(reply) and said.meaning in ("done", "refused"):
            return Standing("paid" if said.meaning == "done" else "failed")
        if said.code == _FORGOTTEN:
            return Unknown("M-Pesa no longer knows the prompt")
        return Standing("open") if said.meaning == "pending" else said.of_a_question()

    async def refund(self, attempt: Attempt, refund: Refund) -> Outcome:
        result_url = self.address(f"{ROUTES}/{ALIAS}/webhook", _SECRET)
        reversal = {
            "Initiator": self.settings.mpesa_initiator,
            "SecurityCredential": self.settings.text("MPESA_SECURITY_CREDENTIAL"),
            "CommandID": "TransactionReversal",
            "TransactionID": attempt.receipt,
            "Amount": refund.amount_minor // 100,
            "ReceiverParty": self.settings.mpesa_shortcode,
            "RecieverIdentifierType": "11",  # spelled so
            "ResultURL": result_url,
            "QueueTimeOutURL": self.address(f"{ROUTES}/{ALIAS}/callback", _SECRET),
            "Remarks": "Refund",
        }
        reply = await self._call("/mpesa/reversal/v1/request", reversal)
        if reference := _accepted(reply, "ConversationID"):
            return Done("accepted", Accepted(reference))
        return _not_accepted(reply)

    async def follow_refund(self, notice: GatewayNotice, attempt: Attempt) -> Outcome:
        return Done("only its own result reports on a reversal")

    async def _query(self, reference: str) -> tuple[Reply, Said]:
        query = self._password() | {"CheckoutRequestID": reference}
        reply = await self._call("/mpesa/stkpushquery/v1/query", query)
        return reply, _read(reply, "ResultCode")

    def _password(self) -> dict[str, Any]:
        shortcode, passkey = map(self.settings.text, ("MPESA_SHORTCODE", "MPESA_PASSKEY"))
        now = f"{datetime.now(ZoneInfo('Africa/Nairobi')):%Y%m%d%H%M%S}"
        password = b64encode(f"{shortcode}{passkey}{now}".encode()).decode()
        return {"BusinessShortCode": int(shortcode), "Password": password, "Timestamp": now}

    async def _call(self, path: str, body: dict[str, Any]) -> Reply:
        url = self.settings.text("MPESA_API_URL") + path
        return await with_token(
            self.tokens,
            self._account,
            self._new_token,
            lambda bearer: self.http.send("POST", url, exact_json(body), bearer),
            lambda reply: reply.status == 401 or text_at(reply.json(), "errorCode") in _BAD_TOKEN,
        )

    async def _new_token(self) -> tuple[str, float]:
        login = basic_auth(
            *map(self.settings.text, ("MPESA_CONSUMER_KEY", "MPESA_CONSUMER_SECRET"))
        )
        url = f"{self.settings.mpesa_api_url}/oauth/v1/generate?grant_type=client_credentials"
        reply = await self.http.send("GET", url, None, login)
        token, seconds = (text_at(reply.json(), name) for name in ("access_token", "expires_in"))
        return checked_token("M-Pesa", reply, token, seconds)


def _reversal(notice: GatewayNotice, known: Attempt) -> Outcome:
    """No query reports on a reversal at once, so its result counts if it answers our request."""
    asked = [refund for refund in (known.refund, *known.failed_refunds) if refund]
    answered = next(
        (refund for refund in asked if refund.reference in (None, notice.case_ref)), None
    )
    if notice.kind == "refund" and answered:  # even one that was given up
        return found(Finding(status="pending", refunded_minor=answered.total_minor))
    if notice.kind == "refund" and known.refunded_minor < known.amount_minor:
        return NotYet("it reports a reversal that we did not ask for")
    if answered is None or answered is not known.refund:
        return Done("ignored: no reversal is open")
    if (
        notice.route == "callback"
    ):  # the address for a time-out, after which a result can still come
        warning = f"refund {answered.id} timed out in M-Pesa's queue; end it if no result follows"
        return found(Finding(status="pending", warning=warning))
    return found(Finding(status="pending", refund_failure="M-Pesa did not reverse it"))


def _read(reply: Reply, code_field: str) -> Said:
    body = reply.json()
    code = text_at(body, "errorCode") or text_at(body, code_field)
    if code == _MANY_MEANINGS:
        message = (text_at(body, "errorMessage") or "").lower()
        word = next((meaning for part, meaning in _BY_MESSAGE.items() if part in message), "")
        code = _LOCKED if "lock" in message else f"{code} {word}".strip()
    return ANSWERS.read(reply, code)


def _is_result(reply: Reply) -> bool:
    """Of the prompt. Any other answer is about our question."""
    return reply.is_success and text_at(reply.json(), "ResultCode") is not None


def _accepted(reply: Reply, reference_field: str) -> str | None:
    is_accepted = reply.is_success and text_at(reply.json(), "ResponseCode") == "0"
    return text_at(reply.json(), reference_field) if is_accepted else None


def _not_accepted(reply: Reply) -> Outcome:
    said = _read(reply, "ResponseCode")
    if said.meaning == "refused":
        return declined(f"M-Pesa error {said.code}")
    return said.of_a_call(needs_person=True)


def _msisdn(buyer: Mapping[str, str]) -> int:
    if match := _PHONE.fullmatch(plain_phone(buyer.get("phone", "")) or ""):
        return int(f"254{match[1]}")
    raise RefusedError("M-Pesa needs the buyer's phone, such as 254700000001")


def _by_name(parent: Fields | None, items: str, name: str) -> dict[str | None, Fields]:
    """Items shift position, and may lack a value."""
    return {item.text(name): item for item in parent.children(items, 50)} if parent else {}


def _shillings(fields: Fields | None, name: str) -> int | None:
    amount = fields and fields.value(name)
    try:
        return None if amount is None else to_minor(amount, "KES")
    except UnusableError as error:
        raise UnusableError(f"Amount: {error}") from None
