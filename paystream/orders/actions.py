"""What a buyer, a courier or an operator can ask for. Each runs in the caller's transaction."""

import time
from datetime import UTC, datetime, timedelta
from typing import Literal

from msgspec.structs import replace

from paystream.db.database import Session
from paystream.effects.book import Book, Entry
from paystream.effects.model import Decision, Effect
from paystream.effects.store import add_journal_entries, save_book
from paystream.errors import BusyError, NotFoundError, RefusedError
from paystream.ids import new_id, stable_id
from paystream.orders import intents, store
from paystream.orders.intents import Inquiry
from paystream.orders.model import Order, entity_of
from paystream.orders.recording import Cause, log, new_payment, record
from paystream.orders.states import Payment, advance, overridden
from paystream.orders.store import RefundRow
from paystream.shop.finding import Finding
from paystream.shop.gateway import ShopGateway
from schemas.events import GatewayNotice

OPEN_WITHIN = timedelta(minutes=3)
"""An attempt is opened within this time or not at all, and is shared by any `init` meanwhile."""
MAX_ATTEMPTS = 50
MAX_CONFIRMS_AN_HOUR = 30


async def start_payment(
    session: Session, gateway: ShopGateway, order_id: str, phone: str | None
) -> Payment:
    order = await store.order_by_id(session, order_id, lock=True)
    if order.paid_by or order.status == "suspended_payment_review":
        raise RefusedError(f"the order is {order.status}")
    if gateway.confirmed_by == "staff":
        old, new = await _staff_payment(session, order, gateway.name)
        return await record(session, order, old, new, Cause("init"))
    gateway.check_open(order.total_minor, order.currency, buyer_of(order, phone))
    earlier = await store.payments_of(session, order_id)
    for payment in earlier:
        is_fresh = datetime.now(UTC) - payment.created_at < OPEN_WITHIN
        if payment.provider == gateway.name and payment.status == "pending" and is_fresh:
            return payment  # a double click must not prompt twice
    if len(earlier) >= MAX_ATTEMPTS:
        raise RefusedError(f"the order has had {MAX_ATTEMPTS} attempts")
    payment = await record(session, order, None, new_payment(order, gateway.name), Cause("init"))
    await _plan(session, intents.to_open(payment, phone))
    return payment


def buyer_of(order: Order, phone: str | None) -> dict[str, str]:
    return order.contact | ({"phone": phone} if phone else {})


async def ask_to_confirm(
    session: Session, order: Order, provider: str, attempt_ref: str, *, is_buyer: bool
) -> str | None:
    """The key of the question to wait for. None if that payment is already settled."""
    known = await store.find_payment(session, provider, attempt_ref=attempt_ref)
    is_ours = known is not None and known.order_id == order.id
    cause = Cause("confirm", attempt_ref)
    if not (is_buyer or is_ours):
        recent = await session.value(
            """SELECT count(*) FROM order_log WHERE order_id = %(id)s
               AND outcome = 'asked' AND at > now() - interval '1 hour'""",
            id=order.id,
        )
        if recent >= MAX_CONFIRMS_AN_HOUR:
            raise BusyError("too many confirmations for this order")
    if known and is_ours and known.status in ("completed", "disputed", "refunded"):
        await log(session, order.id, provider, cause, "no_change", payment_id=known.id)
        return None
    await log(session, order.id, provider, cause, "asked")
    notice = GatewayNotice(
        event_id=stable_id(provider, order.id, attempt_ref),
        received_at=time.time_ns() // 1000,
        provider=provider,
        route="confirm",
        attempt_ref=attempt_ref,
        order_id=order.id,
    )
    return await _plan(session, intents.to_verify(Inquiry(notice, may_fail=is_buyer)))


async def report_collection(
    session: Session, provider: str, order_id: str, money: tuple[int, str] | None, cause: Cause
) -> Payment:
    """Staff have collected this money, or with None the delivery was refused."""
    order = await store.order_by_id(session, order_id, lock=True)
    old, payment = await _staff_payment(session, order, provider)
    if payment.is_verified and money != (payment.amount_minor, payment.currency):
        raise RefusedError(f"{payment.amount_minor} {payment.currency} is recorded as collected")
    finding = Finding(status="failed")
    if money:
        finding = Finding(status="paid", amount_minor=money[0], currency=money[1])
    return await record(session, order, old, advance(payment, finding, True), cause)


async def request_refund(
    session: Session,
    gateways: dict[str, ShopGateway],
    order_id: str,
    payment_id: str | None,
    amount_minor: int | None,
) -> RefundRow:
    await store.order_by_id(session, order_id, lock=True)
    payments = await store.payments_of(session, order_id)
    refundable = [p for p in payments if p.status == "completed" or (p.hold and p.is_verified)]
    payment = _the_one(refundable, payment_id, "that can be refunded")
    if payment.provider not in gateways:
        raise RefusedError(f"the gateway {payment.provider} is off")
    if await store.open_refund(session, payment.id):
        raise BusyError("an earlier refund of this payment has not ended")
    left = payment.amount_minor - payment.refunded_minor
    amount = amount_minor or left
    if amount > left:
        raise RefusedError(f"only {left} is left to refund")
    gateways[payment.provider].check_refund(await store.as_attempt(session, payment), amount)
    total = payment.refunded_minor + amount
    refund = RefundRow(
        id=new_id("rf"), payment_id=payment.id, amount_minor=amount, total_minor=total
    )
    await store.save(session, refund)
    await _plan(session, intents.to_refund(payment, refund.id))
    return refund


async def end_refund(
    session: Session, order_id: str, refund_id: str, happened: bool, decision: Decision
) -> RefundRow:
    """For a refund that the gateway accepted, and then never reported on."""
    order = await store.order_by_id(session, order_id, lock=True)
    for payment in await store.payments_of(session, order_id):
        refund = await store.open_refund(session, payment.id)
        if refund and refund.id == refund_id and refund.status == "accepted":
            refund = replace(
                refund, status="done" if happened else "failed", reason=decision.reason
            )
            await store.save(session, refund)
            by_id = {refund.reference: refund.amount_minor} if happened and refund.reference else {}
            total = refund.total_minor * happened
            finding = Finding(status="pending", refunds=by_id, refunded_minor=total)
            new = advance(payment, finding, False)
            await record(session, order, payment, new, Cause("override", refund_id))
            await _note(session, order_id, refund_id, f"marked {refund.status}", decision)
            return refund
    raise NotFoundError(f"the order has no accepted refund {refund_id!r}")


async def override(
    session: Session,
    order_id: str,
    payment_id: str | None,
    to: Literal["completed", "refunded"],
    decision: Decision,
) -> Payment:
    """It moves no money at the gateway, and repeats no listener."""
    order = await store.order_by_id(session, order_id, lock=True)
    payments = await store.payments_of(session, order_id)
    held = [payment for payment in payments if payment.status == "disputed" or payment.hold]
    payment = _the_one(held, payment_id, "that is disputed or held")
    await _note(session, order_id, payment.id, f"overridden to {to}", decision)
    return await record(session, order, payment, overridden(payment, to), Cause("override"))


def _the_one(payments: list[Payment], payment_id: str | None, which: str) -> Payment:
    matching = [payment for payment in payments if payment_id in (None, payment.id)]
    if len(matching) > 1:
        raise RefusedError(f"give payment_id: {' or '.join(it.id for it in matching)}")
    if not matching:
        raise RefusedError(f"the order has no such payment {which}")
    return matching[0]


async def _staff_payment(
    session: Session, order: Order, provider: str
) -> tuple[Payment | None, Payment]:
    reference = f"{provider}:{order.id}"
    old = await store.find_payment(session, provider, provider_ref=reference)
    return old, old or replace(new_payment(order, provider), provider_ref=reference, next_step={})


async def _plan(session: Session, intent: Effect) -> str:
    book = Book()
    book.want(intent)
    await save_book(session, book)
    return intent.key


async def _note(session: Session, order_id: str, subject: str, event: str, by: Decision) -> None:
    await add_journal_entries(
        session, [Entry(entity_of(order_id), subject, event, by.reason, by.actor)]
    )
