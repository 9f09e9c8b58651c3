"""Moola's webhooks: P2M payments and card details, both on one route."""

import re
from collections.abc import Sequence
from datetime import datetime
from functools import partial
from typing import get_args

from paystream.effects.replies import excerpt
from paystream.errors import PastLimitError, SignatureError, UnusableError
from paystream.ids import stable_id
from paystream.money import exponent_of, to_minor
from paystream.times import to_micros
from paystream.webhooks.body import read_json
from paystream.webhooks.fields import Fields, SideMatters, checked_id
from paystream.webhooks.mentions import Concern, Gist
from paystream.webhooks.source import (
    Delivery,
    Headers,
    Proof,
    Source,
    check_hex_hmac,
    check_url_secret,
    hex_hmac,
    unhandled,
)
from schemas.events import LineStatus, MoolaCard, MoolaPayment, PaymentLine
from schemas.topics import MOOLA_CARD_DETAILS, MOOLA_P2M, Publication

MAX_LINES = 100

_STATUSES: dict[str | None, LineStatus] = {status: status for status in get_args(LineStatus)}
_EXPIRY = re.compile(r"(0?[1-9]|1[0-2])\s*[/-]\s*(?:20)?([0-9]{2})")
_LAST4 = re.compile(r"[0-9]{1,4}")
_CARD_NUMBER = re.compile(r"(?:[0-9][ -]?){12}")
# Ten digits are seconds and thirteen are milliseconds for any date from 2001 to 2286.
_MICROS_PER_UNIT_BY_DIGITS = {10: 1_000_000, 13: 1_000}


def source(invoice_prefix: str, default_currency: str) -> Source:
    return Source(
        provider="moola",
        paths=("/webhooks/moola", "/webhooks/moola/p2m"),
        secret_setting="MOOLA_WEBHOOK_SECRET",
        verify=verify,
        parse=partial(parse, invoice_prefix=invoice_prefix, default_currency=default_currency),
        sign=lambda secret, body, _now: {"X-Moola-Signature": hex_hmac(secret, body)},
        concern=partial(_concern, invoice_prefix=invoice_prefix),
        weaker_proofs=(Proof("MOOLA_URL_SECRET", check_url_secret, None),),
    )


def _concern(gist: Gist, invoice_prefix: str) -> Concern:
    kinds = (word.value for word in gist.words if word.name == "transactiontype")
    stake = "money back" if re.search("void|cancel", " ".join(kinds)) else gist.stake
    invoice = gist.id("invoicenumber") or ""
    if invoice[: len(invoice_prefix)].upper() != invoice_prefix.upper():
        return Concern(stake, whose="another's" if invoice else "ours")
    token = invoice[len(invoice_prefix) :].strip()
    return Concern(stake, (f"cart:{token}",) if token else ())


def verify(secrets: Sequence[bytes], headers: Headers, delivery: Delivery) -> None:
    signature = headers.get(b"x-moola-signature") or headers.get(b"x-webhook-signature")
    if not signature:
        raise SignatureError("the X-Moola-Signature header is missing")
    check_hex_hmac(secrets, delivery.body, signature)


def parse(delivery: Delivery, invoice_prefix: str, default_currency: str) -> Publication:
    content = read_json(delivery.body, delivery.charset)
    body = Fields(content)
    if body.word("type") != "TRANSACTION":
        return unhandled("moola", "type is not transaction", delivery, content)
    kind = body.word("transaction_type")
    if kind not in ("P2M", "LOAD_FUNDS_VIA_CARD"):
        reason = "transaction_type is neither p2m nor load_funds_via_card"
        return unhandled("moola", reason, delivery, content)
    invoice = body.text("invoice_number")
    if invoice is None:
        raise body.error("invoice_number", "it is missing")
    if invoice[: len(invoice_prefix)].upper() != invoice_prefix.upper():
        reason = f"invoice_number does not start with {invoice_prefix}"
        return unhandled("moola", reason, delivery, content)
    token = checked_id(invoice[len(invoice_prefix) :].strip(), "the cart token in invoice_number")

    side = SideMatters()
    if kind == "P2M":
        payment = MoolaPayment(
            event_id=stable_id(content),
            received_at=delivery.received_at,
            raw_body=delivery.kept_body,
            cart_token=token,
            invoice_number=invoice,
            transaction_id=side.text(body, "transaction_id") or side.text(body, "id"),
            kyc_status=_kyc(body),
            order_reference=side.text(body, "order_reference"),
            client_uuid=side.text(body, "client_uuid"),
            autoship_reference=side.text(body, "autoship_reference"),
            payer_name=side.text(body, "from_account_name"),
            completed_at=side.read(body, "completed_at", _moment),
            lines=_lines(body, default_currency, side),
            unread=side.unread,
        )
        return Publication(MOOLA_P2M, token, payment)
    card = MoolaCard(
        event_id=stable_id(content),
        received_at=delivery.received_at,
        raw_body=delivery.kept_body,
        cart_token=token,
        line_id=body.required_id("id"),
        kyc_status=_kyc(body),
        last4=side.read(body, "card_number_last4", _last4),
        expiry_mmyy=side.read(body, "expiry_date", _expiry),
        instrument_id=side.text(body, "payment_instrument_uuid"),
        parent_reference=side.text(body, "parent_reference"),
        unread=side.unread,
    )
    return Publication(MOOLA_CARD_DETAILS, token, card)


def _kyc(body: Fields) -> str | None:
    # The second name is what kycStatus becomes when a relay changes the case of every key.
    return body.word("kyc_status") or body.word("kycstatus")


def _lines(body: Fields, default_currency: str, side: SideMatters) -> tuple[PaymentLine, ...]:
    """One id may come with several words. The fold keeps them all."""
    lines: dict[object, PaymentLine] = {}
    for fields in body.children("payment_details", MAX_LINES):
        line = _line(fields, default_currency, side)
        if lines.setdefault((line.id, line.status, line.word), line) != line:
            raise fields.error("id", "another line has the same id and different content")
    return tuple(lines.values())


def _line(fields: Fields, default_currency: str, side: SideMatters) -> PaymentLine:
    stated = fields.word("currency")
    currency = stated or default_currency
    try:
        exponent_of(currency)
    except UnusableError as error:
        raise fields.error("currency", error) from None
    word = fields.word("status")
    status = _STATUSES.get(word, "UNKNOWN")
    if word and status not in ("SUCCESS", "PENDING"):
        # Such a word may take a payment back, so an odd figure must not keep it from the cart.
        amount_minor = side.read(fields, "amount", lambda it, _: _amount(it, currency, "-"))
    else:
        amount_minor = _amount(fields, currency)
    return PaymentLine(
        id=fields.required_id("id"),
        type=fields.word("type"),
        status=status,
        amount_minor=amount_minor,
        currency=currency,
        currency_assumed=stated is None,
        order_reference=side.text(fields, "order_reference"),
        word=excerpt(word or "", 40) if status == "UNKNOWN" else None,
    )


def _amount(fields: Fields, currency: str, allowed_sign: str = "") -> int | None:
    amount = fields.value("amount")
    if allowed_sign and str(amount).startswith(allowed_sign):
        amount = str(amount).removeprefix(allowed_sign)
    try:
        return None if amount is None else to_minor(amount, currency)
    except UnusableError as error:
        raise fields.error("amount", error) from None


def _moment(body: Fields, name: str) -> int | None:
    text = body.text(name)
    if text is None:
        return None
    try:
        if text.isdecimal():
            return int(text) * _MICROS_PER_UNIT_BY_DIGITS[len(text)]
        moment = datetime.fromisoformat(text)
        if moment.tzinfo and 2001 <= moment.year <= 2286:
            return to_micros(moment)
    except (KeyError, ValueError):
        pass
    raise body.error(name, "expected epoch milliseconds, or ISO 8601 with an offset")


def _last4(body: Fields, name: str) -> str | None:
    text = body.text(name)
    if text is None:
        return None
    if not _LAST4.fullmatch(text):
        kind = PastLimitError if _CARD_NUMBER.search(text) else UnusableError
        raise body.error(name, "expected four digits", kind)
    return text.zfill(4)  # sent as a number, it has lost its leading zeros


def _expiry(body: Fields, name: str) -> str | None:
    text = body.text(name)
    if text is None:
        return None
    if match := _EXPIRY.fullmatch(text):
        return match[1].zfill(2) + match[2]
    raise body.error(name, "expected month/year, as MM/YYYY or MM/YY")
