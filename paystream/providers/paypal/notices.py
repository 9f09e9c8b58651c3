"""PayPal's webhooks. Each is reduced to the ids that are then read from the API."""

from contextlib import suppress

from paystream.errors import UnusableError
from paystream.money import to_minor
from paystream.shop.finding import WON
from paystream.shop.notices import notice
from paystream.webhooks.body import read_json
from paystream.webhooks.fields import Fields
from paystream.webhooks.mentions import Concern, Gist
from paystream.webhooks.source import Delivery, unhandled
from schemas.topics import Publication

NAME = "paypal"

_MAX_DISPUTED = 1000
_IN_OUR_FAVOUR = ("RESOLVED_SELLER_FAVOUR", "RESOLVED_WITH_PAYOUT", "CANCELED_BY_BUYER")
_CAPTURE_EVENTS = {f"PAYMENT.CAPTURE.{it}" for it in ("COMPLETED", "PENDING", "DENIED", "DECLINED")}
_ECHOES = r"^(checkout\.order\.saved|payment\.authorization\.created|payment\.refund\.pending)$"
_REFUND_EVENTS = {
    "PAYMENT.CAPTURE.REFUNDED": "refund",
    "PAYMENT.CAPTURE.REVERSED": "reversal",
    "PAYMENT.REFUND.FAILED": "refund_failed",
}


def parse(delivery: Delivery) -> Publication:
    content = read_json(delivery.body, delivery.charset)
    envelope = Fields(content)
    event, key = envelope.required_id("event_type").upper(), envelope.required_id("id")
    if event in ("CHECKOUT.ORDER.APPROVED", "CHECKOUT.ORDER.COMPLETED"):
        return notice(NAME, delivery, key, attempt_ref=_resource(envelope).required_id("id"))
    if event in _CAPTURE_EVENTS:
        return notice(NAME, delivery, key, provider_ref=_resource(envelope).required_id("id"))
    if kind := _REFUND_EVENTS.get(event):
        refund = _resource(envelope)  # its id is the refund's; the capture is behind a link
        up = (it.text("href") for it in refund.children("links", 20) if it.word("rel") == "UP")
        capture = (next(up, None) or "").rstrip("/").rpartition("/")[2][:100] or None
        return notice(
            NAME,
            delivery,
            key,
            kind=kind,
            provider_ref=capture,
            case_ref=refund.required_id("id"),
            amount_minor=_amount(refund),
        )
    if event.startswith("CUSTOMER.DISPUTE."):
        dispute = _resource(envelope)
        disputed = dispute.children("disputed_transactions", _MAX_DISPUTED)
        named = dict.fromkeys(filter(None, (it.id("seller_transaction_id") for it in disputed)))
        first, *others = named or [None]
        case = dispute.required_id("dispute_id")
        case = case[:150] + WON if _is_won(dispute) else case
        about = {"case_ref": case, "other_refs": tuple(others)}
        return notice(NAME, delivery, key, kind="dispute", provider_ref=first, **about)
    if event.startswith("PAYMENT.PAYOUTS"):
        payout = envelope.child("resource") or envelope
        if batch := (payout.child("batch_header") or payout).id("payout_batch_id"):
            return notice(NAME, delivery, key, kind="payout", provider_ref=batch)
    return unhandled(NAME, "no flow acts on this event_type", delivery, content)


def concern(gist: Gist) -> Concern:
    """Some events only echo a call of ours, or come before one that we do act on."""
    return Concern("nothing" if gist.says(_ECHOES) else gist.stake)


def _resource(envelope: Fields) -> Fields:
    return envelope.required_child("resource")


def _is_won(dispute: Fields) -> bool:
    with suppress(UnusableError):
        return dispute.required_child("dispute_outcome").word("outcome_code") in _IN_OUR_FAVOUR
    return False


def _amount(refund: Fields) -> int | None:
    with suppress(UnusableError):
        amount = refund.required_child("amount")
        taken = str(amount.value("value")).removeprefix("-")  # a reversal's can have a sign
        return to_minor(taken, amount.word("currency_code") or "")
    return None
