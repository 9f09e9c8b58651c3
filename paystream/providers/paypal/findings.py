"""What PayPal's records of an order, a capture and a refund say."""

from dataclasses import replace
from typing import Any

from paystream.providers.paypal.client import CAPTURES, ORDERS, money_in
from paystream.reply import Reply
from paystream.shop.finding import Finding, strange_word
from paystream.shop.gateway import at, text_at

REFUND_FAILURES = ("FAILED", "CANCELLED")

_CAPTURE_STATUSES: dict[str | None, Any] = {
    "COMPLETED": "paid",
    "PARTIALLY_REFUNDED": "paid",  # also during a dispute, so only a refund record books a refund
    "DECLINED": "denied",
    "FAILED": "denied",
}


def unit_in(reply: Reply) -> Any:
    return at(reply.json(), "purchase_units", 0) if reply.is_success else None


def of_order(reply: Reply) -> Finding | None:
    order, unit = reply.json(), unit_in(reply)
    captures = sorted(
        _list(unit, "captures"), key=lambda capture: at(capture, "status") in ("DECLINED", "FAILED")
    )
    finding = of_capture(captures[0], reply) if captures else None
    if not captures and (asked := money_in(unit)):
        status = text_at(order, "status")
        finding = Finding(
            status="failed" if status == "VOIDED" else "pending",
            amount_minor=asked[0],
            currency=asked[1],
            # A capture takes every unit, and only the first is checked.
            is_approved=status == "APPROVED" and at(order, "purchase_units", 1) is None,
            is_idle=status in ("CREATED", "SAVED", "PAYER_ACTION_REQUIRED"),
            cause=status if status == "PAYER_ACTION_REQUIRED" else None,
        )
    return finding and replace(
        finding,
        attempt_ref=text_at(order, "id"),
        order_id=finding.order_id or text_at(unit, "custom_id"),
        refunds=completed(_list(unit, "refunds")),
    )


def of_capture(capture: Any, reply: Reply) -> Finding | None:
    if not (amount := money_in(capture)) or not text_at(capture, "id"):
        return None
    word = text_at(capture, "status")
    status = _CAPTURE_STATUSES.get(word, "processing")
    return Finding(
        status=status,
        attempt_ref=text_at(capture, "supplementary_data", "related_ids", "order_id")
        or _linked(capture, ORDERS),
        provider_ref=text_at(capture, "id"),
        order_id=text_at(capture, "custom_id"),
        amount_minor=amount[0],
        currency=amount[1],
        cause=word if status == "denied" else None,
        doubt=None if word in (*_CAPTURE_STATUSES, "PENDING", "REFUNDED") else strange_word(word),
        payload=reply.text,
    )


def capture_behind(refund: Any) -> str | None:
    return _linked(refund, CAPTURES)


def completed(refunds: list[Any]) -> dict[str, int]:
    return {
        reference: amount[0]
        for refund in refunds
        if at(refund, "status") == "COMPLETED"
        if (reference := text_at(refund, "id")) and (amount := money_in(refund))
    }


def _linked(record: Any, collection: str) -> str | None:
    links = (text_at(record, "links", number, "href") or "" for number in range(10))
    ids = (link.partition(f"{collection}/")[2].partition("/")[0] for link in links)
    return next(filter(None, ids), None)


def _list(unit: Any, name: str) -> list[Any]:
    items = at(unit, "payments", name)
    return items if isinstance(items, list) else []
