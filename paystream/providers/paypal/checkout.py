"""PayPal as a shop gateway. Paid means that the capture is COMPLETED, whatever its order says."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from paystream.effects.model import Done, NotYet, Outcome, Unknown
from paystream.effects.replies import Reply, turned_away
from paystream.errors import RefusedError
from paystream.providers.paypal.client import (
    CAPTURES,
    ORDERS,
    REFUNDS,
    PayPalClient,
    issue_in,
    money,
    money_in,
)
from paystream.providers.paypal.signature import SignatureChecker
from paystream.providers.paypal.standing import NOT_FOUND, look_at
from paystream.settings import Settings
from paystream.shop.calls import undecided
from paystream.shop.finding import Finding
from paystream.shop.gateway import (
    Accepted,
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
from paystream.webhooks.body import read_json
from paystream.webhooks.fields import Fields
from paystream.webhooks.source import Delivery, Source, unhandled
from schemas.events import GatewayNotice
from schemas.topics import Publication

NAME = "paypal"

_CAPTURE_STATUSES: dict[str | None, Any] = {
    "COMPLETED": "paid",
    "PARTIALLY_REFUNDED": "paid",  # also during a dispute, so only a refund record books a refund
    "DECLINED": "denied",
    "FAILED": "denied",
}
_CAPTURE_EVENTS = {f"PAYMENT.CAPTURE.{it}" for it in ("COMPLETED", "PENDING", "DENIED", "DECLINED")}


def parse(delivery: Delivery) -> Publication:
    content = read_json(delivery.body, delivery.charset)
    envelope = Fields(content)
    event, key = envelope.required_id("event_type").upper(), envelope.required_id("id")
    if event in ("CHECKOUT.ORDER.APPROVED", "CHECKOUT.ORDER.COMPLETED"):
        return notice(NAME, delivery, key, attempt_ref=_resource(envelope).required_id("id"))
    if event in _CAPTURE_EVENTS:
        return notice(NAME, delivery, key, provider_ref=_resource(envelope).required_id("id"))
    if event in ("PAYMENT.CAPTURE.REFUNDED", "PAYMENT.CAPTURE.REVERSED"):
        refund = _resource(envelope)  # its id is the refund's; the capture is behind a link
        up = (it.text("href") for it in refund.children("links", 20) if it.word("rel") == "UP")
        capture = (next(up, None) or "").rstrip("/").rpartition("/")[2][:100] or None
        kind = "refund" if event.endswith("REFUNDED") else "dispute"
        case = refund.required_id("id")
        return notice(NAME, delivery, key, kind=kind, provider_ref=capture, case_ref=case)
    if event.startswith("CUSTOMER.DISPUTE."):
        dispute = _resource(envelope)
        disputed = dispute.children("disputed_transactions", 20)
        capture = disputed[0].id("seller_transaction_id") if disputed else None
        case = dispute.required_id("dispute_id")
        return notice(NAME, delivery, key, kind="dispute", provider_ref=capture, case_ref=case)
    return unhandled(NAME, "no flow acts on this event_type", delivery, content)


def _resource(envelope: Fields) -> Fields:
    return envelope.required_child("resource")


class PayPal(ShopGateway):
    name = NAME
    settings_prefix = "PAYPAL_"
    confirmed_by = "browser"

    def __init__(self, settings: Settings, tokens: Tokens) -> None:
        super().__init__(settings, tokens)
        self.client = PayPalClient(settings, tokens, self.http)

    @classmethod
    def sources(cls, settings: Settings) -> Sequence[Source]:
        checker = SignatureChecker(settings)
        return [route(NAME, "webhook", parse, secret_setting="PAYPAL_WEBHOOK_ID", verify=checker)]

    def check_open(self, amount_minor: int, currency: str, buyer: Mapping[str, str]) -> None:
        money(amount_minor, currency)

    def check_refund(self, attempt: Attempt, amount_minor: int) -> None:
        money(amount_minor, attempt.currency)
        if not attempt.provider_ref:
            raise RefusedError("the payment has no capture")

    async def open(self, attempt: Attempt, buyer: Mapping[str, str]) -> Outcome:
        unit = {
            "amount": money(attempt.amount_minor, attempt.currency),
            "custom_id": attempt.order_id,
        }
        order = {"intent": "CAPTURE", "purchase_units": [unit]}
        reply = await self.client.post(ORDERS, None, "", attempt.id, order)
        if reply.is_success and (reference := text_at(reply.json(), "id")):
            return Done(reference, Opened(reference, {"paypal_order_id": reference}))
        return declined(issue) if (issue := issue_in(reply)) else undecided("PayPal", reply)

    async def verify(
        self, notice: GatewayNotice, known: Attempt | None, collect: Attempt | None
    ) -> Outcome:
        if notice.attempt_ref:
            return await self._by_order(notice.attempt_ref, collect)
        # A webhook's body is protected only by a CRC, so everything is read again.
        reply = await self.client.get(CAPTURES, notice.provider_ref or "")
        finding = _of_capture(reply.json(), reply) if reply.is_success else None
        if finding is None:
            return undecided("PayPal", reply)
        if notice.kind == "dispute":
            finding = replace(finding, dispute_ref=notice.case_ref)
        elif notice.kind == "refund":
            reply = await self.client.get(REFUNDS, notice.case_ref or "")
            if not (refunds := _completed([reply.json()] if reply.is_success else [])):
                return (
                    NotYet("the refund is not complete")
                    if reply.is_success
                    else undecided("PayPal", reply)
                )
            finding = replace(finding, refunds=refunds)
        return _if_ours(finding, known)

    async def look(self, attempt: Attempt) -> Looked:
        """The order lists the refunds. The capture says how it stands, and needs no order."""
        finding = None
        if attempt.attempt_ref:
            reply = await self.client.get(ORDERS, attempt.attempt_ref)
            finding = _of_order(reply)
            if finding is None and issue_in(reply) not in NOT_FOUND:
                return undecided("PayPal", reply)
        capture = (finding and finding.provider_ref) or attempt.provider_ref
        if capture is None and attempt.attempt_ref:
            return Standing("open" if finding else "absent")
        standing = await look_at(self.client, "capture", capture)
        if isinstance(standing, Standing) and finding and finding.refunds:
            return replace(standing, refunded_minor=sum(finding.refunds.values()))
        return standing

    async def refund(self, attempt: Attempt, refund: Refund) -> Outcome:
        amount = {"amount": money(refund.amount_minor, attempt.currency)}
        reply = await self.client.post(CAPTURES, attempt.provider_ref, "refund", refund.id, amount)
        status = text_at(reply.json(), "status") if reply.is_success else None
        if refunds := _completed([reply.json()] if status else []):
            return found(Finding(status="pending", refunds=refunds, payload=reply.text))
        if status == "PENDING":
            return Done("accepted", Accepted(text_at(reply.json(), "id")))
        if refusal := issue_in(reply) or (status in ("FAILED", "CANCELLED") and status):
            return declined(refusal)
        return turned_away("PayPal", reply) or Unknown(f"PayPal answered {reply.status}")

    async def settle_refund(self, attempt: Attempt, refund: Refund) -> Outcome:
        # Under the same request id, which PayPal keeps for 45 days; lookups end long before.
        return await self.refund(attempt, refund)

    async def _by_order(self, reference: str, collect: Attempt | None) -> Outcome:
        """It reads before it captures, so a retry is safe even after the request id has expired."""
        reply = await self.client.get(ORDERS, reference)
        if reply.status in (400, 404, 422):
            return Done("ignored: PayPal has no such order")
        finding = _of_order(reply)
        if finding and collect and text_at(reply.json(), "status") == "APPROVED":
            wanted = collect.order_id, collect.amount_minor, collect.currency
            if (finding.order_id, finding.amount_minor, finding.currency) != wanted:
                return Done("not captured: it is for another order, amount or currency")
            capture = await self.client.post(
                ORDERS, reference, "capture", f"capture-{reference}", {}
            )
            issue = issue_in(capture)
            if issue and issue != "ORDER_ALREADY_CAPTURED":
                return found(replace(finding, status="failed", payload=capture.text))
            if not (issue or capture.is_success):
                return undecided("PayPal", capture)
            finding = _of_order(reply := await self.client.get(ORDERS, reference))
        return _if_ours(finding, None) if finding else undecided("PayPal", reply)


def _of_order(reply: Reply) -> Finding | None:
    order = reply.json() if reply.is_success else None
    unit = at(order, "purchase_units", 0)
    captures = sorted(
        _list(unit, "captures"), key=lambda it: at(it, "status") in ("DECLINED", "FAILED")
    )
    finding = _of_capture(captures[0], reply) if captures else None
    if not captures and (asked := money_in(unit)):
        is_void = text_at(order, "status") == "VOIDED"
        finding = Finding(
            status="failed" if is_void else "pending", amount_minor=asked[0], currency=asked[1]
        )
    return finding and replace(
        finding,
        attempt_ref=text_at(order, "id"),
        order_id=finding.order_id or text_at(unit, "custom_id"),
        refunds=_completed(_list(unit, "refunds")),
    )


def _of_capture(capture: Any, reply: Reply) -> Finding | None:
    if not (amount := money_in(capture)) or not text_at(capture, "id"):
        return None
    return Finding(
        status=_CAPTURE_STATUSES.get(text_at(capture, "status"), "processing"),
        attempt_ref=_order_behind(capture),
        provider_ref=text_at(capture, "id"),
        order_id=text_at(capture, "custom_id"),
        amount_minor=amount[0],
        currency=amount[1],
        payload=reply.text,
    )


def _order_behind(capture: Any) -> str | None:
    links = (text_at(capture, "links", number, "href") or "" for number in range(10))
    linked = next((it.rpartition("/")[2] for it in links if f"{ORDERS}/" in it), None)
    return text_at(capture, "supplementary_data", "related_ids", "order_id") or linked


def _completed(refunds: list[Any]) -> dict[str, int]:
    return {
        reference: amount[0]
        for refund in refunds
        if at(refund, "status") == "COMPLETED"
        if (reference := text_at(refund, "id")) and (amount := money_in(refund))
    }


def _list(unit: Any, name: str) -> list[Any]:
    items = at(unit, "payments", name)
    return items if isinstance(items, list) else []


def _if_ours(finding: Finding, known: Attempt | None) -> Done:
    return found(finding) if finding.order_id or known else Done("ignored: it has no custom_id")
