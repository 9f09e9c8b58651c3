"""What follows from a gateway's answer: to opening an attempt, to a question, or to a refund."""

import dataclasses
from collections.abc import Mapping
from datetime import timedelta

import msgspec
from msgspec.structs import replace

from paystream.db.database import Session
from paystream.effects.book import Book
from paystream.effects.model import Effect
from paystream.effects.store import PlainPlanner, save_book
from paystream.orders import intents, store
from paystream.orders.intents import AboutPayment, Inquiry
from paystream.orders.model import FLOW, Order, entity_of
from paystream.orders.recording import Cause, log, new_payment, record
from paystream.orders.states import Payment, advance, decides
from paystream.settings import Settings
from paystream.shop.finding import Finding
from paystream.shop.gateway import Accepted, Declined, Opened, ShopGateway
from paystream.times import to_datetime
from schemas.events import GatewayNotice

SWEEP_FOR = timedelta(days=3)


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
    return GatewayNotice(
        event_id=payment.id,
        received_at=0,
        provider=payment.provider,
        route="sweep",
        attempt_ref=payment.attempt_ref,
        provider_ref=payment.provider_ref,
        order_id=payment.order_id,
    )


class OrdersPlanner(PlainPlanner):
    def __init__(self, settings: Settings, gateways: Mapping[str, type[ShopGateway]]) -> None:
        self._settings = settings
        self._gateways = gateways

    async def follow_up(self, session: Session, book: Book) -> None:
        for effect in list(book.changed_effects.values()):
            if effect.state not in ("done", "cancelled"):
                continue
            details = getattr(book.heard.get(effect.key), "details", None)
            if effect.kind == intents.VERIFY:
                inquiry = msgspec.json.decode(effect.request, type=Inquiry)
                await self._verified(session, inquiry, details, effect.result)
            elif effect.kind in (intents.OPEN, intents.SWEEP, intents.REFUND):
                if effect.state == "cancelled":
                    details = Declined(effect.reason or "cancelled")
                await self._about_payment(session, book, effect, details)

    async def _about_payment(
        self, session: Session, book: Book, effect: Effect, details: object
    ) -> None:
        about = msgspec.json.decode(effect.request, type=AboutPayment)
        order, payment = await _locked(session, about)
        if effect.kind == intents.OPEN:
            await self._opened(session, order, payment, details)
        elif effect.kind == intents.REFUND:
            await _refunded(session, order, payment, about.refund_id, details)
        elif effect.state == "done":
            if isinstance(details, Finding):
                await self._verified(session, Inquiry(sweep_notice(payment)), details, None)
                order, payment = await _locked(session, about)
            if payment.is_open and to_datetime(book.now) - payment.created_at < SWEEP_FOR:
                after = self._settings.shop_sweep_seconds
                book.put(replace(effect, state="waiting", due_in=after, lookups=effect.sends))
            elif payment.is_open and payment.status == "processing":
                review = Book()
                reason = f"{payment.provider} payment {payment.id} is still under way; look it up"
                review.ask(FLOW, entity_of(order.id), (payment.id, "stale"), reason, ("noted",))
                await save_book(session, review)

    async def _opened(self, session: Session, order: Order, old: Payment, details: object) -> None:
        if isinstance(details, Opened):
            reference = old.attempt_ref or details.attempt_ref
            new = replace(old, attempt_ref=reference, next_step=dict(details.next_step))
        elif isinstance(details, Declined):
            new = advance(old, Finding(status="failed"), True)
            new = replace(new, next_step={"error": details.reason})
        else:
            new = old  # an operator says that it went out, but we have nothing to ask about
        await self._sweep_later(session, old, await record(session, order, old, new, Cause("init")))

    async def _verified(
        self, session: Session, inquiry: Inquiry, finding: object, result: str | None
    ) -> None:
        notice = inquiry.notice
        cause = Cause(notice.route, notice.event_id, getattr(finding, "payload", None))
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
        old = (await place(session, notice, finding))[1] or await _unclaimed(session, order, notice)
        if old and not old.attempt_ref:
            opened = await store.find_payment(
                session, old.provider, attempt_ref=finding.attempt_ref
            )
            # The money got a row of its own before the gateway said which attempt it was.
            finding = dataclasses.replace(finding, attempt_ref=None) if opened else finding
        mode = self._settings.shop_authority_mode
        has_mode = self._gateways[notice.provider].confirmed_by == "browser"
        is_deciding = decides(mode if has_mode else None, notice.route)
        new = advance(old or new_payment(order, notice.provider), finding, is_deciding)
        is_right = (finding.amount_minor, finding.currency) == (order.total_minor, order.currency)
        is_money = is_right and finding.status in ("paid", "processing")
        was_opened_by_buyer = old is not None and old.next_step is not None
        if not (inquiry.may_fail or was_opened_by_buyer or is_money):
            await log(session, order.id, notice.provider, cause, f"not_counted: {finding.status}")
            return
        await self._sweep_later(session, old, await record(session, order, old, new, cause))
        if finding.refund_failure and (refund := await store.open_refund(session, new.id)):
            await _refunded(session, order, new, refund.id, Declined(finding.refund_failure))

    async def _sweep_later(self, session: Session, old: Payment | None, new: Payment) -> None:
        """A new sweep starts when an attempt opens, or is verified: the last may have run out."""
        was_swept = old and old.can_be_swept and old.is_verified == new.is_verified
        if new.can_be_swept and not was_swept:
            book = Book()
            book.want(intents.to_sweep(new, self._settings.shop_sweep_seconds))
            await save_book(session, book)


async def _locked(session: Session, about: AboutPayment) -> tuple[Order, Payment]:
    sql = "SELECT order_id FROM order_payments WHERE id = %(id)s"
    order = await store.order_by_id(
        session, await session.value(sql, id=about.payment_id), lock=True
    )
    payment = await store.find_payment(session, about.provider, id=about.payment_id)
    assert payment is not None
    return order, payment


async def _unclaimed(session: Session, order: Order, notice: GatewayNotice) -> Payment | None:
    """An attempt that we opened at a gateway which names it only when it is paid."""
    for payment in await store.payments_of(session, order.id):
        is_unnamed = payment.next_step is not None and payment.attempt_ref is None
        if payment.provider == notice.provider and payment.status == "pending" and is_unnamed:
            return payment
    return None


async def _refunded(
    session: Session, order: Order, old: Payment, refund_id: str | None, details: object
) -> None:
    refund = await store.open_refund(session, old.id)
    is_open = refund is not None and refund.id == refund_id
    cause = Cause("refund", refund_id, getattr(details, "payload", None))
    if isinstance(details, Finding):
        if refund and is_open:  # an earlier refund may be known only by its total
            total = max(details.refunded_minor, refund.total_minor)
            details = dataclasses.replace(details, refunded_minor=total)
        await record(session, order, old, advance(old, details, False), cause)
    if not (refund and is_open):
        return
    if isinstance(details, Declined):
        refund = replace(refund, status="failed", reason=details.reason)
        await log(session, order.id, old.provider, cause, "refund_failed", payment_id=old.id)
    elif isinstance(details, Accepted) and old.refunded_minor < refund.total_minor:
        refund = replace(refund, status="accepted", reference=details.reference)
    else:
        refund = replace(refund, status="done")
    await store.save(session, refund)
    if details is None:  # an operator has found it at the gateway
        given_back = Finding(status="pending", refunded_minor=refund.total_minor)
        await record(session, order, old, advance(old, given_back, False), cause)
