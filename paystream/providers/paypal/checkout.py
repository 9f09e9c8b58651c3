"""PayPal as a shop gateway. Paid means that the capture is COMPLETED, whatever its order says."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

from msgspec import structs

from paystream.effects.model import Done, NotYet, Outcome, Refused, Unavailable, details_of
from paystream.errors import RefusedError, UnusableError
from paystream.providers.paypal import answers, findings
from paystream.providers.paypal.client import (
    CAPTURES,
    ORDERS,
    PAYOUTS,
    REFUNDS,
    PayPalClient,
    money,
)
from paystream.providers.paypal.notices import NAME as NAME
from paystream.providers.paypal.notices import concern
from paystream.providers.paypal.notices import parse as parse
from paystream.providers.paypal.payee import NOT_OURS, merchant_in
from paystream.providers.paypal.signature import SignatureChecker
from paystream.providers.paypal.standing import NOT_FOUND, look_at, standing_in
from paystream.settings import Settings
from paystream.shop.finding import WON, Finding, Stray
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
from paystream.shop.notices import route
from paystream.shop.standing import Looked, Standing
from paystream.times import to_micros
from paystream.webhooks.source import Source
from schemas.events import GatewayNotice

_ORDER_ID = re.compile(r"[\w-]+", re.ASCII)
_NO_SUCH_ORDER = Done("ignored: PayPal has no such order")
_PAYOUT_STATUSES: dict[str, Any] = {"paid": "paid", "failed": "denied"}


class PayPal(ShopGateway):
    name = NAME
    settings_prefix = "PAYPAL_"
    confirmed_by = "browser"
    restarts_after = (*answers.NEEDS_THE_PAYER, *answers.NEEDS_OTHER_FUNDS)

    def __init__(self, settings: Settings, tokens: Tokens) -> None:
        super().__init__(settings, tokens)
        self.client = PayPalClient(settings, tokens, self.http)

    @classmethod
    def sources(cls, settings: Settings) -> Sequence[Source]:
        checker = SignatureChecker(settings)
        details = {"secret_setting": "PAYPAL_WEBHOOK_ID", "verify": checker, "concern": concern}
        return [route(NAME, "webhook", parse, **details)]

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
        if not (reply.is_success and (reference := text_at(reply.json(), "id"))):
            said = answers.read(reply)
            return declined(said.code) if said.meaning == "refused" else said.of_a_question()
        payee = await self.client.payee.learn_from(findings.unit_in(reply))
        if payee and self.client.payee.configured not in (None, payee):
            return Unavailable(f"PAYPAL_MERCHANT_ID is not the app's account, which is {payee}")
        terms = {"payee": payee} if payee else {}
        return Done(reference, Opened(reference, {"paypal_order_id": reference}, terms))

    async def verify(
        self, notice: GatewayNotice, known: Attempt | None, collect: Attempt | None
    ) -> Outcome:
        # A webhook's body is protected only by a CRC, so everything is read again.
        if notice.kind == "payout":
            return await self._payout(notice.provider_ref)
        if notice.kind in ("refund", "refund_failed", "reversal"):
            return await self._money_back(notice, known)
        if not notice.attempt_ref:
            case = notice.case_ref if notice.kind == "dispute" else None
            if case and known and not known.refunded_minor:  # nothing is gone that could come back
                case = case.removesuffix(WON)
            return await self._by_capture(notice.provider_ref, known, dispute_ref=case)
        outcome = await self._by_order(notice.attempt_ref, known)
        finding = details_of(outcome, Finding)
        if collect and isinstance(finding, Finding) and finding.is_approved:
            if not finding.is_for(collect.order_id, collect.amount_minor, collect.currency):
                return Done("not captured: it is for another order, amount or currency")
            return await self.collect(replace(collect, attempt_ref=notice.attempt_ref))
        return outcome

    async def collect(self, attempt: Attempt) -> Outcome:
        """An order can be captured only once, so a repeat is safe under any request id."""
        reference = attempt.attempt_ref or ""
        request_id = f"capture-{reference}"
        if attempt.cause and attempt.collecting_since:  # the first id may replay its refusal
            request_id += f"-{to_micros(attempt.collecting_since)}"
        reply = await self.client.post(ORDERS, reference, "capture", request_id, {})
        said = answers.read(reply)
        if said.meaning not in ("done", "pending", "refused"):
            return said.of_a_question()
        # Also after a refusal, which says nothing of an earlier send whose answer was lost.
        outcome = await self._by_order(reference, attempt)
        finding = details_of(outcome, Finding)
        if outcome is _NO_SUCH_ORDER:
            finding = findings.of_order(reply)
            if said.code in ("ORDER_EXPIRED", *NOT_FOUND):  # and it had no capture a moment ago
                finding = Finding(status="failed", attempt_ref=reference, cause=said.code)
            return found(finding) if finding else NotYet("PayPal no longer shows the order")
        if not isinstance(finding, Finding) or finding.provider_ref:
            return outcome
        if said.meaning == "done":
            return NotYet("PayPal's order does not show its capture yet", wait=1)
        is_refused = said.meaning == "refused"
        is_declined = is_refused and said.code not in answers.NEEDS_THE_PAYER
        status: Any = "failed" if is_declined else "pending"
        return found(
            replace(finding, status=status, cause=said.code, is_idle=is_refused, payload=reply.text)
        )

    async def look(self, attempt: Attempt) -> Looked:
        """The order lists the refunds. The capture says how it stands, and needs no order."""
        finding = None
        if attempt.attempt_ref:
            reply = await self.client.get(ORDERS, attempt.attempt_ref)
            finding, said = findings.of_order(reply), answers.read(reply)
            if finding is None and said.code not in NOT_FOUND:
                return said.of_a_question()
            with suppress(UnusableError):
                unit, payee = findings.unit_in(reply), self.client.payee
                if not await payee.is_paid_by(unit, attempt.currency, may_probe=False):
                    return Standing("absent")  # from our account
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
        record = reply.json() if reply.is_success else None
        status, said = text_at(record, "status"), answers.read(reply)
        if status == "COMPLETED" and (reference := text_at(record, "id")):
            refunds = findings.completed([record]) or {reference: refund.amount_minor}
            return found(Finding(status="pending", refunds=refunds, payload=reply.text))
        if status == "PENDING":
            return Done("accepted", Accepted(text_at(record, "id")))
        if status in findings.REFUND_FAILURES:
            return declined(status, is_on_record=True)
        return declined(said.code) if said.meaning == "refused" else said.of_a_call()

    async def settle_refund(self, attempt: Attempt, refund: Refund) -> Outcome:
        # Under the same request id, which PayPal keeps for 45 days; lookups end long before.
        return await self.refund(attempt, refund)

    async def follow_refund(self, notice: GatewayNotice, attempt: Attempt) -> Outcome:
        if not (reference := attempt.refund and attempt.refund.reference):
            return await super().follow_refund(notice, attempt)
        return await self._money_back(structs.replace(notice, case_ref=reference), attempt)

    async def _by_order(self, reference: str, known: Attempt | None) -> Outcome:
        if not _ORDER_ID.fullmatch(reference):  # a browser supplies it
            return _NO_SUCH_ORDER
        reply = await self.client.get(ORDERS, reference)
        if finding := findings.of_order(reply):
            return await self._if_ours(finding, findings.unit_in(reply), known)
        if known and known.provider_ref:  # an eCheck clears long after PayPal has dropped its order
            return await self._by_capture(known.provider_ref, known)
        said = answers.read(reply)
        return _NO_SUCH_ORDER if said.meaning == "refused" else said.of_a_question()

    async def _by_capture(
        self, reference: str | None, known: Attempt | None, **more: Any
    ) -> Outcome:
        reply = await self.client.get(CAPTURES, reference or "")
        record = reply.json() if reply.is_success else None
        if (finding := findings.of_capture(record, reply)) is None:
            return answers.read(reply).of_a_question()
        is_news = not (known and known.is_verified)
        if is_news and finding.attempt_ref and not at(record, "payee"):
            order = await self.client.get(ORDERS, finding.attempt_ref)
            if (said := answers.read(order)).meaning not in ("done", "refused"):
                return said.of_a_question()
            record = findings.unit_in(order)
        return await self._if_ours(replace(finding, **more), record, known)

    async def _money_back(self, notice: GatewayNotice, known: Attempt | None) -> Outcome:
        case = notice.case_ref or ""
        reply = await self.client.get(REFUNDS, case)
        record, said = reply.json() if reply.is_success else None, answers.read(reply)
        capture = findings.capture_behind(record) or notice.provider_ref
        capture = capture or (known.provider_ref if known else None)
        known = known if known and known.provider_ref in (None, capture) else None
        status, refunds = text_at(record, "status"), findings.completed([record])
        if notice.kind == "reversal" and said.meaning in ("done", "refused"):
            # Not every reversal can be read as a refund. A person settles it in any case.
            if not refunds and notice.amount_minor and status not in findings.REFUND_FAILURES:
                refunds = {case: notice.amount_minor}
            return await self._with_refunds(capture, known, refunds, dispute_ref=case)
        if status in findings.REFUND_FAILURES:
            return await self._failed_refund(case, capture, known)
        if refunds:
            return await self._with_refunds(capture, known, refunds)
        return NotYet("the refund is not complete") if reply.is_success else said.of_a_question()

    async def _with_refunds(
        self, capture: str | None, known: Attempt | None, refunds: Mapping[str, int], **more: Any
    ) -> Outcome:
        """A refund that a person booked has no id. Only the order's list can tell it from these."""
        if known and (unnamed := known.refunded_minor - sum(known.refunds.values())) > 0:
            if known.attempt_ref:
                reply = await self.client.get(ORDERS, known.attempt_ref)
                if (said := answers.read(reply)).meaning not in ("done", "refused"):
                    return said.of_a_question()
                listed = findings.of_order(reply)
                refunds = {**(listed.refunds if listed else {}), **refunds}
            new = {it: amount for it, amount in refunds.items() if it not in known.refunds}
            if new and unnamed not in new.values():
                more["warning"] = (
                    f"{unnamed} was booked as refunded by hand, and PayPal has {', '.join(new)} "
                    f"for {sum(new.values())}: see how much went back in all"
                )
        return await self._by_capture(capture, known, refunds=refunds, **more)

    async def _failed_refund(
        self, case: str, capture: str | None, known: Attempt | None
    ) -> Outcome:
        if known is None:
            return _stray(Finding(status="denied", provider_ref=case), parent_ref=capture)
        if known.refunds.get(case):
            warning = f"refund {case} was completed, and PayPal has since failed it"
            return await self._by_capture(capture, known, warning=warning)
        if known.refund and known.refund.reference is None:
            return NotYet("our own refund has no answer yet")
        is_ours = known.refund is not None and known.refund.reference == case
        failure = "PayPal failed it" if is_ours else None
        return await self._by_capture(capture, known, refund_failure=failure)

    async def _payout(self, batch: str | None) -> Outcome:
        reply = await self.client.get(PAYOUTS, batch or "")
        standing = standing_in(reply, "credit", batch)
        if not isinstance(standing, Standing):
            return standing
        finding = Finding(
            status=_PAYOUT_STATUSES.get(standing.status, "processing"),
            provider_ref=batch,
            attempt_id=text_at(reply.json(), "items", 0, "payout_item", "sender_item_id"),
            amount_minor=standing.amount_minor,
            currency=standing.currency,
        )
        return _stray(finding)

    async def _if_ours(self, finding: Finding, record: Any, known: Attempt | None) -> Outcome:
        """`record` is the purchase unit or the capture, whichever names the payee."""
        if not finding.order_id:
            if known is None:
                return _stray(finding, await self._instrument_of(finding, record))
            is_vouched_for = known.is_verified and not known.provider_ref
            is_new = finding.provider_ref != known.provider_ref and not is_vouched_for
            if is_new and finding.status in ("paid", "processing"):
                # A browser can take our order's id off, and then fund a wallet with the same order.
                doubt = (
                    f"has capture {finding.provider_ref}, which names no order: see what it paid"
                )
                return found(Finding(status="pending", attempt_ref=known.attempt_ref, doubt=doubt))
        was_checked = known and known.is_verified and known.provider_ref == finding.provider_ref
        opened_for = known and (known.terms or {}).get("payee")
        if was_checked or (opened_for and opened_for == merchant_in(record)):
            return found(finding)
        try:
            is_ours = await self.client.payee.is_paid_by(record, finding.currency or "USD")
        except UnusableError as error:
            return Refused(str(error))
        return found(finding) if is_ours else Done(f"ignored: {NOT_OURS}")

    async def _instrument_of(self, finding: Finding, record: Any) -> str | None:
        with suppress(UnusableError):
            payee, currency = self.client.payee, finding.currency or "USD"
            if finding.attempt_ref and await payee.is_paid_by(record, currency, may_probe=False):
                return f"paypal-order-{finding.attempt_ref}"
        return None


def _stray(finding: Finding, instrument: str | None = None, parent_ref: str | None = None) -> Done:
    return Done("ignored: it has no custom_id", Stray(finding, instrument, parent_ref))
