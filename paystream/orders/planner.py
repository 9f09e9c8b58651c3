"""What follows from a gateway's answer: to opening an attempt, to a question, or to a refund."""

import dataclasses
from collections.abc import Awaitable, Callable, Mapping
from datetime import UTC, datetime, timedelta

import msgspec
from msgspec.structs import replace

from paystream.db.database import Session
from paystream.dead_letters.unused import Unused, keep_unused
from paystream.disposition import LAST_LOOK
from paystream.effects.book import Book
from paystream.effects.model import Details, Effect
from paystream.effects.polling import Poll, asked_again
from paystream.effects.store import PlainPlanner, open_review
from paystream.orders import doubts, intents, refunds, store
from paystream.orders.collecting import sweep_later
from paystream.orders.intents import AboutPayment, Inquiry
from paystream.orders.model import FLOW, Order, entity_of
from paystream.orders.recording import Cause, log, new_payment, record
from paystream.orders.states import SWEEP_FOR as SWEEP_FOR
from paystream.orders.states import Payment, advance, decides
from paystream.settings import Settings
from paystream.shop.finding import WON, Finding, Stray
from paystream.shop.gateway import Accepted, Declined, Opened, ShopGateway
from paystream.times import to_datetime
from paystream.webhooks.mentions import Mention
from schemas.events import GatewayNotice

MAX_POLLS = 8
_CLEARS_WITHIN = timedelta(days=30)
_COLLECTED_WITHIN = timedelta(hours=1)

HearStray = Callable[[Session, str, Stray, bool], Awaitable[bool]]
"""Gets the gateway's name, and whether this is the last try. False asks for another."""


async def place(
    session: Session, notice: GatewayNotice, finding: Finding | None = None
) -> tuple[str | None, Payment | None]:
    """The order and the payment that a notice is about. The gateway's own record goes first."""
    said = finding or Finding(status="pending")
    payment = await store.find_payment(
        session,
        notice.provider,
        id=said.attempt_id,
        provider_ref=said.provider_ref or notice.provider_ref,
        attempt_ref=said.attempt_ref or notice.attempt_ref,
        case_ref=notice.case_ref,
        receipt=notice.receipt,
    )
    return (payment.order_id if payment else said.order_id), payment


def sweep_notice(payment: Payment) -> GatewayNotice:
    return intents.own_notice(payment, "sweep")


def notice_poll(settings: Settings) -> Poll:
    return Poll(settings.paystream_retry_base_seconds, times=MAX_POLLS)


class OrdersPlanner(PlainPlanner):
    """Records what a gateway answered, in the transaction that ends the call."""

    def __init__(
        self,
        settings: Settings,
        gateways: Mapping[str, type[ShopGateway]],
        hear_stray: HearStray | None = None,
    ) -> None:
        self._settings = settings
        self._gateways = gateways
        self._hear_stray = hear_stray

    async def follow_up(self, session: Session, book: Book) -> None:
        for effect in list(book.changed_effects.values()):
            if effect.state not in ("done", "cancelled"):
                continue
            details = book.details(effect.key)
            if effect.kind == intents.VERIFY:
                await self._answered(session, book, effect, details)
            elif effect.kind == LAST_LOOK and isinstance(details, Finding):
                _, payment = await _locked(
                    session, msgspec.json.decode(effect.request, type=AboutPayment)
                )
                inquiry = Inquiry(intents.own_notice(payment, LAST_LOOK))
                await self._verified(session, inquiry, details, None)
            elif effect.kind in (intents.OPEN, intents.SWEEP, intents.REFUND):
                if effect.state == "cancelled":
                    details = Declined(effect.reason or "cancelled")
                await self._about_payment(session, book, effect, details)
        await _follow_decisions(session, book)

    async def _answered(
        self, session: Session, book: Book, effect: Effect, details: Details | None
    ) -> None:
        inquiry = msgspec.json.decode(effect.request, type=Inquiry)
        await self._verified(session, inquiry, details, effect.result)
        poll = notice_poll(self._settings)
        is_last = poll.is_over(effect)
        is_settled = not (isinstance(details, Finding) and details.doubt)
        if isinstance(details, Stray) and self._hear_stray:
            provider = inquiry.notice.provider
            is_settled = await self._hear_stray(session, provider, details, is_last)
        if not (is_settled or is_last):
            book.put(asked_again(effect, poll.wait(effect)))
            return
        is_ignored = effect.origin and not isinstance(details, Finding)
        if is_ignored and not (await place(session, inquiry.notice))[1]:
            await keep_unused(session, _as_unused(inquiry.notice, effect))

    async def _about_payment(
        self, session: Session, book: Book, effect: Effect, details: Details | None
    ) -> None:
        about = msgspec.json.decode(effect.request, type=AboutPayment)
        order, payment = await _locked(session, about)
        if effect.kind == intents.OPEN:
            if details is None and effect.result:  # an operator has found it at the gateway
                details = Opened(effect.result)
            await self._opened(session, order, payment, details)
        elif effect.kind == intents.REFUND:
            await _refunded(session, order, payment, about.refund_id, details)
        elif effect.state == "done":
            if isinstance(details, Finding):
                await self._verified(session, Inquiry(sweep_notice(payment)), details, None)
                order, payment = await _locked(session, about)
            now, since = to_datetime(book.now), payment.collecting_since
            age = now - payment.created_at
            lasts = _CLEARS_WITHIN if payment.status == "processing" else SWEEP_FOR
            sweep = Poll(self._settings.shop_sweep_seconds, is_steady=True, lasts=lasts)
            if payment.is_open and not sweep.is_over(effect, age):
                # It was answered, so none of its sends still counts as turned away.
                book.put(replace(asked_again(effect, sweep.wait(effect)), lookups=effect.sends))
            is_late = age >= SWEEP_FOR or (since is not None and now - since > _COLLECTED_WITHIN)
            is_doubted = isinstance(details, Finding) and details.doubt
            if payment.is_open and payment.is_collecting and is_late and not is_doubted:
                await doubts.doubt(session, payment, "is still under way; look it up")

    async def _opened(
        self, session: Session, order: Order, old: Payment, details: Details | None
    ) -> None:
        if isinstance(details, Opened):
            reference = old.attempt_ref or details.attempt_ref
            terms = None if details.terms is None else dict(details.terms)
            new = replace(
                old, attempt_ref=reference, next_step=dict(details.next_step), terms=terms
            )
        elif isinstance(details, Declined):
            new = advance(old, Finding(status="failed"), True)
            new = replace(new, next_step={"error": details.reason})
        else:
            new = old
            if old.is_collecting:
                await doubts.doubt(session, old, "went out, and has no id to ask about; look it up")
        new = await record(session, order, old, new, Cause("init"))
        await sweep_later(session, old, new, self._settings.shop_sweep_seconds)

    async def _verified(
        self, session: Session, inquiry: Inquiry, finding: Details | None, result: str | None
    ) -> None:
        notice = inquiry.notice
        cause = Cause(notice.route, notice.event_id, _payload(finding))
        if not isinstance(finding, Finding):
            named = (await place(session, notice))[0] or notice.order_id
            if named and await store.find_order(session, named):
                await log(session, named, notice.provider, cause, result or "ignored")
            return
        order_id, _ = await place(session, notice, finding)
        named = notice.order_id if notice.route == "confirm" else order_id
        if named != order_id or finding.order_id not in (None, order_id):
            await log(session, named or "", notice.provider, cause, "reference_mismatch")
            return
        order = await store.order_by_id(session, order_id or "", lock=True)
        old = (await place(session, notice, finding))[1] or await unnamed_attempt(
            session, order.id, notice.provider
        )
        if old and not old.attempt_ref:
            opened = await store.find_payment(
                session, old.provider, attempt_ref=finding.attempt_ref
            )
            # The money got a row of its own before the gateway said which attempt it was.
            finding = dataclasses.replace(finding, attempt_ref=None) if opened else finding
        mode = self._settings.shop_authority_mode
        has_mode = self._gateways[notice.provider].confirmed_by == "browser"
        is_deciding = decides(mode if has_mode else None, notice.route)
        if (
            old and not is_deciding and mode == "WINS-JS"
        ):  # the browser has been, and will not return
            is_deciding = await _was_confirmed_while_pending(session, old)
        new = advance(old or new_payment(order, notice.provider), finding, is_deciding)
        is_right = (finding.amount_minor, finding.currency) == (order.total_minor, order.currency)
        is_money = is_right and (finding.status in ("paid", "processing") or finding.is_approved)
        is_ours = old is not None and (old.next_step is not None or old.is_collecting)
        if not (inquiry.may_fail or is_ours or is_money):
            await log(session, order.id, notice.provider, cause, f"not_counted: {finding.status}")
            return
        if not (old or inquiry.may_fail):
            new = replace(new, is_strangers=new.status == "pending")
        why = None if new.is_verified else finding.doubt
        if why and await doubts.doubt(session, new, why):
            new = replace(new, collecting_since=new.collecting_since or datetime.now(UTC))
        new = await record(session, order, old, new, cause)
        await sweep_later(session, old, new, self._settings.shop_sweep_seconds)
        if warning := _warning_in(finding, new):
            reason = f"{new.provider} payment {new.id}: {warning}"
            await open_review(session, FLOW, entity_of(order.id), reason, reason)
        if finding.refund_failure and (refund := await store.open_refund(session, new.id)):
            await _refunded(session, order, new, refund.id, Declined(finding.refund_failure))


def _warning_in(finding: Finding, payment: Payment) -> str | None:
    """What the books cannot follow."""
    if payment.status == "refunded" and (finding.dispute_ref or "").endswith(WON):
        return "it is booked as refunded, and we have won its dispute: see what has come back"
    return finding.warning or (finding.doubt if payment.is_verified else None)


def _as_unused(notice: GatewayNotice, question: Effect) -> Unused:
    """So that search finds it."""
    fields = ("attempt_ref", "provider_ref", "receipt", "case_ref", "order_id")
    mentions = [Mention(name, value) for name in fields if (value := getattr(notice, name))]
    facts = notice.provider, question.result or "", to_datetime(notice.received_at), question.origin
    return Unused(notice.event_id, *facts, False, mentions)


def _payload(details: Details | None) -> str | None:
    return details.payload if isinstance(details, Finding) else None


async def _follow_decisions(session: Session, book: Book) -> None:
    decided = {
        review.id: review.entity for review in book.changed_reviews.values() if review.choice
    }
    for order_id in sorted({entity.removeprefix(entity_of("")) for entity in decided.values()}):
        for old in await store.payments_of(session, order_id):
            order, old = await _locked(session, AboutPayment(old.provider, old.id))
            if (new := doubts.as_decided(old, book, decided)) != old:
                await record(session, order, old, new, Cause("override"))


async def _was_confirmed_while_pending(session: Session, payment: Payment) -> bool:
    sql = """SELECT true FROM order_log
             WHERE order_id = %(order)s AND payment_id = %(id)s AND route = 'confirm'
               AND new_status = 'processing' LIMIT 1"""
    is_pending = payment.status == "processing" and not payment.is_verified
    return is_pending and bool(await session.value(sql, order=payment.order_id, id=payment.id))


async def _locked(session: Session, about: AboutPayment) -> tuple[Order, Payment]:
    sql = "SELECT order_id FROM order_payments WHERE id = %(id)s"
    order = await store.order_by_id(
        session, await session.value(sql, id=about.payment_id), lock=True
    )
    payment = await store.find_payment(session, about.provider, id=about.payment_id)
    assert payment is not None
    return order, payment


async def unnamed_attempt(session: Session, order_id: str, provider: str) -> Payment | None:
    """The newest attempt that we opened at a gateway which names it only when it is paid."""
    for payment in reversed(await store.payments_of(session, order_id)):
        is_unnamed = payment.next_step is not None and payment.attempt_ref is None
        if payment.provider == provider and payment.status == "pending" and is_unnamed:
            return payment
    return None


async def _refunded(
    session: Session, order: Order, old: Payment, refund_id: str | None, details: Details | None
) -> None:
    [refund] = (found for found in await store.refunds_of(session, old.id) if found.id == refund_id)
    cause = Cause("refund", refund_id, _payload(details))
    if details is None and refund.is_open:  # an operator has found it at the gateway
        details = Finding(status="pending")
    if isinstance(details, Finding):
        if refund.is_open:  # an earlier refund may be known only by its total
            total = max(details.refunded_minor, refund.total_minor)
            details = dataclasses.replace(details, refunded_minor=total)
        await record(session, order, old, advance(old, details, False), cause)
    if isinstance(details, Accepted):
        refund = replace(refund, reference=details.reference)
    if not refund.is_open:
        if refund.status == "failed" and isinstance(details, Finding | Accepted):
            late = replace(refund, status="done") if isinstance(details, Finding) else refund
            await refunds.made_after_all(session, order, late)
    elif isinstance(details, Declined):
        await refunds.end(session, order, refund, "failed", details.reason)
        await log(session, order.id, old.provider, cause, "refund_failed", payment_id=old.id)
    elif isinstance(details, Accepted) and not refunds.is_made(refund, old):
        await store.save(session, replace(refund, status="accepted"))
    else:
        await refunds.end(session, order, refund, "done")
