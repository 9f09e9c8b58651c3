"""PayPal's records, as its API and its webhooks show them."""

from dataclasses import dataclass, field
from typing import Any

from ops.simulate.models.movements import Movement
from ops.simulate.models.paypal.webhooks import HOST
from ops.simulate.wire import Response, major, reply

MERCHANT_ID = "OURMERCHANT01"


@dataclass(eq=False)
class Order:
    id: str
    amount_minor: int
    currency: str
    custom_id: str | None
    payee: str = MERCHANT_ID
    status: str = "CREATED"
    payments: list[Movement] = field(default_factory=list)
    is_gone: bool = False
    """PayPal drops old orders, and keeps their captures."""


@dataclass
class Record:
    """What PayPal knows of a movement beside its money."""

    movement: Movement
    currency: str
    order: Order | None = None
    pending_word: str = "PENDING"
    failed_word: str = "FAILED"
    sender_item_id: str | None = None

    def status(self, made_word: str) -> str:
        words = {"pending": self.pending_word, "made": made_word, "failed": self.failed_word}
        return words[self.movement.state]


def money(amount_minor: int, currency: str) -> dict[str, str]:
    return {"currency_code": currency, "value": major(amount_minor)}


def refusal(issue: str, status: int = 422, **more: object) -> Response:
    name = {403: "NOT_AUTHORIZED", 404: "RESOURCE_NOT_FOUND"}.get(status, "UNPROCESSABLE_ENTITY")
    return reply({"name": name, "debug_id": "d", "details": [{"issue": issue, **more}]}, status)


def shown(record: Record) -> dict[str, Any]:
    movement = record.movement
    if movement.kind == "payout":
        return _payout(record)
    common = {"id": movement.id, "amount": money(movement.amount_minor, record.currency)}
    if movement.kind in ("refund", "reversal") and movement.parent:
        up = {"rel": "up", "href": f"https://{HOST}/v2/payments/captures/{movement.parent.id}"}
        return common | {"status": record.status("COMPLETED"), "links": [up]}
    assert record.order
    related = {"supplementary_data": {"related_ids": {"order_id": record.order.id}}}
    return common | related | _terms(record.order) | {"status": record.status(_made(movement))}


def shown_order(order: Order, records: dict[str, Record]) -> dict[str, Any]:
    captures = [payment for payment in order.payments if payment.kind == "collection"]
    lists = {
        "captures": captures,
        "authorizations": [payment for payment in order.payments if payment.kind == "reservation"],
        "refunds": [back for it in captures for back in it.children if back.kind == "refund"],
    }
    payments = {
        name: [shown(records[it.id]) for it in some] for name, some in lists.items() if some
    }
    unit = {"amount": money(order.amount_minor, order.currency), **_terms(order)}
    unit |= {"payments": payments} if payments else {}
    return {"id": order.id, "status": order.status, "purchase_units": [unit]}


def _terms(order: Order) -> dict[str, Any]:
    payee = {"payee": {"merchant_id": order.payee}}
    return payee | {"custom_id": order.custom_id} if order.custom_id else payee


def _made(movement: Movement) -> str:
    if movement.kind == "reservation":
        ends = {child.kind for child in movement.children if child.state != "failed"}
        return "VOIDED" if "release" in ends else "CAPTURED" if ends else "CREATED"
    if movement.returned_minor == movement.amount_minor:
        return "REFUNDED"
    return "PARTIALLY_REFUNDED" if movement.returned_minor or movement.is_disputed else "COMPLETED"


def _payout(record: Record) -> dict[str, Any]:
    movement = record.movement
    amount = {"currency": record.currency, "value": major(movement.amount_minor)}
    item = {
        "transaction_status": record.status("SUCCESS"),
        "payout_item": {"sender_item_id": record.sender_item_id, "amount": amount},
    }
    whole = "PROCESSING" if movement.state == "pending" else "SUCCESS"
    return {
        "batch_header": {"payout_batch_id": movement.id, "batch_status": whole},
        "items": [item],
    }
