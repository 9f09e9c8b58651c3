"""What ByDesign is sent for a cart."""

from decimal import Decimal
from typing import Any, NamedTuple

import msgspec
from msgspec.structs import replace

from paystream.money import to_major
from paystream.times import to_iso_seconds
from paystream.webhooks.body import exact_json
from schemas.events import Address, Cart, MoolaCard, PaymentLine
from schemas.values import address_of, latest

RECEIVER = "bydesign"
SAVE = "save"
POST = "post"
CARD = "LOAD_FUNDS_VIA_CARD"
CASH = "LOAD_FUNDS_VIA_CASH"

PAID, PROMISED, FAILED = 1, 6, 18
"""Values of PaymentStatusTypeID."""

PRIVATE_FIELDS = (
    "PaymentToken",
    "Last4CCNumber",
    "ExpirationDateMMYY",
    "PersistentToken",
    "ProfileIDUsedForProcessor",
    "CardHolderName",
    "Address1",
    "Address2",
    "City",
    "PostalCode",
)

_COUNTRIES = {
    "US": "USA",
    "CA": "CANADA",
    "GB": "UNITED KINGDOM",
    "UK": "UNITED KINGDOM",
    "KR": "KOREA (THE REPUBLIC OF)",
    "AU": "AUSTRALIA",
    "NZ": "NEW ZEALAND",
    "MX": "MEXICO",
    "HK": "HONG KONG",
    "TW": "TAIWAN",
    "SG": "SINGAPORE",
    "MY": "MALAYSIA",
    "JP": "JAPAN",
    "TH": "THAILAND",
    "CN": "CHINA",
    "DE": "GERMANY",
    "NL": "NETHERLANDS",
    "BE": "BELGIUM",
}


class Terms(msgspec.Struct, frozen=True, gc=False):
    """The part of a Save that is money."""

    status: int = msgspec.field(name="PaymentStatusTypeID")
    amount: Decimal = msgspec.field(name="Amount")
    promised: Decimal = msgspec.field(name="PromissoryAmount")

    def __str__(self) -> str:
        word = {PAID: "paid", PROMISED: "promised", FAILED: "failed"}[self.status]
        return f"{self.amount + self.promised} {word}"


_TERMS = msgspec.json.Decoder(Terms)


class Save(NamedTuple):
    request: str
    lacks: str | None
    """A detail that may still be on its way, and is worth a short wait."""


def save_key(order_id: int, line_id: str) -> str:
    return f"{RECEIVER}:{SAVE}:{order_id}:{line_id}"


def post_key(order_id: int) -> str:
    return f"{RECEIVER}:{POST}:{order_id}"


def order_id_in(key: str) -> int:
    return int(key.split(":")[2])


def terms_of(line: PaymentLine) -> Terms | None:
    """None for a line that gets no Save. KYC plays no part: only approved carts are saved."""
    if line.status == "DECLINED" or line.amount_minor is None:
        return None
    amount, zero = to_major(line.amount_minor, line.currency), Decimal(0)
    if line.type == CASH or line.status in ("PENDING", "UNKNOWN"):
        return Terms(PROMISED, zero, amount)
    return Terms(PAID if line.status == "SUCCESS" else FAILED, amount, zero)


def terms_in(request: str) -> Terms:
    return _TERMS.decode(request)


def paid_at(cart: Cart) -> int:
    # Not the present time: a request must come out the same whenever it is built.
    return int(latest(cart.payments, "completed_at") or cart.payments[0].received_at)


def save_of(cart: Cart, line: PaymentLine, terms: Terms, order_id: int, account_id: int) -> Save:
    payments = cart.payments
    address = address_of(cart) or Address()
    reference = line.order_reference or latest(payments, "order_reference")
    wallet = latest(payments, "client_uuid")
    body: dict[str, Any] = {
        "OrderID": order_id,
        "Amount": terms.amount,
        "PromissoryAmount": terms.promised,
        "PaymentStatusTypeID": terms.status,
        "CreditCardAccountId": account_id,
        "PaymentDate": to_iso_seconds(paid_at(cart)),
        "ReferenceNumber": line.id,
        "TransactionID": reference,
        "PersistentToken": wallet,
        "ProfileIDUsedForProcessor": wallet,
        "ProcessorSpecificDetail1": latest(payments, "invoice_number"),
        "ProcessorSpecificDetail2": latest(payments, "autoship_reference"),
        "ProcessorSpecificDetail3": _label(line.type),
        "ProcessorSpecificDetail4": reference,
        "CardHolderName": latest(payments, "payer_name")
        or address.name
        or latest(cart.orders, "buyer_name"),
        "Address1": address.address1,
        "City": address.city,
        "State": address.state,
        "PostalCode": without_spaces(address.postal_code),
        "Country": country_name(address.country_code),
    }
    if address.address2:
        body["Address2"] = address.address2
    lacks = None if address.address1 else "the order's address"
    if line.type == CARD:
        cards = _cards_of(cart, line)
        body |= _card_fields(cards)
        lacks = lacks if cards else "card details"
    return Save(exact_json(body).decode(), lacks)


def post_request(order_id: int) -> str:
    return f'{{"OrderID":{order_id}}}'


def country_name(code: str | None) -> str | None:
    return _COUNTRIES.get(code or "", code)


def without_spaces(postal_code: str | None) -> str | None:
    """ByDesign answers 500 to one with a space."""
    return postal_code and "".join(postal_code.split())


def _label(line_type: str | None) -> str | None:
    return "p2m" if line_type == "UWALLET" else line_type and line_type.lower()


def card_lines_of(cart: Cart, card: MoolaCard) -> set[str]:
    """The ids of the lines whose Saves would carry it."""
    with_it = replace(cart, cards=(*cart.cards, card))
    return {it.id for it in cart.lines if it.type == CARD and card in _cards_of(with_it, it)}


def _cards_of(cart: Cart, line: PaymentLine) -> list[MoolaCard]:
    """By id. One card and one card line belong together whatever their ids."""
    is_only_pair = len({card.line_id for card in cart.cards}) == 1 and [line.id] == [
        line.id for line in cart.lines if line.type == CARD
    ]
    return [card for card in cart.cards if is_only_pair or card.line_id == line.id]


def _card_fields(cards: list[MoolaCard]) -> dict[str, str | None]:
    return {
        "PaymentToken": latest(cards, "instrument_id"),
        "Last4CCNumber": latest(cards, "last4"),
        "ExpirationDateMMYY": latest(cards, "expiry_mmyy"),
    }
