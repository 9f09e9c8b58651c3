"""What a buyer, a courier or an operator can ask for. Each runs in the caller's transaction."""

import time
from collections.abc import Collection
from datetime import UTC, datetime, timedelta
from typing import Literal

import msgspec
from msgspec.structs import replace

from paystream.db.database import Session
from paystream.effects.book import Book, Entry
from paystream.effects.model import Decision, Effect
from paystream.effects.store import add_journal_entries, save_book
from paystream.errors import BusyError, NotFoundError, RefusedError
from paystream.ids import new_id, stable_id
from paystream.orders import collecting, intents, refunds, store
from paystream.orders.intents import AboutPayment, Inquiry
from paystream.orders.model import Order, entity_of
from paystream.orders.recording import Cause, log, new_payment, record
from paystream.orders.states import Payment, advance, overridden, with_reversals_returned
from paystream.orders.store import RefundRow
from paystream.shop.finding import Finding
from paystream.shop.gateway import ShopGateway
from schemas.events import GatewayNotice

OPEN_WITHIN = timedelta(minutes=3)
"""An attempt is opened within this time or not at all."""
MAX_ATTEMPTS = 50
MAX_CONFIRMS_AN_HOUR = 30

_RECENT_QUESTIONS = f"""
    SELECT key, due_at IS NOT NULL AS is_open FROM effects
    WHERE entity = %(entity)s AND kind = '{intents.VERIFY}' AND request LIKE '%%"route":"init"%%'
      AND (due_at IS NOT NULL OR created_at > now() - interval '1 hour')
"""


async def start_payment(
    session: Session, gateway: ShopGateway, order_id: str, phone: str | None
) -> Payment:
    order = await collecting.locked_order(session, order_id)
    earlier = await store.payments_of(session, order_id)
    shared = next((it for it in reversed(earlier) if _can_be_shared(it, gateway)), None)
    if reason := await collecting.obstacle(session, order, shared):
        raise RefusedError(reason)
    if gateway.confirmed_by == "staff":
        old, new = await _staff_payment(session, order, gateway.name)
        return await record(session, order, old, new, Cause("init"))
    buyer = buyer_of(order, phone)
    gateway.check_open(order.total_minor, order.currency, buyer)
    if shared:  # a double click must not prompt twice
        first = buyer_of(order, await _phone_given_for(session, shared))
        if gateway.whom_it_prompts(first) != gateway.whom_it_prompts(buyer):
            raise RefusedError(
                "a prompt to another number is still open; ask again in a minute, when it has ended"
            )
        return shared
    if len(earlier) >= MAX_ATTEMPTS:
        raise RefusedError(f"the order has had {MAX_ATTEMPTS} attempts")
    new = new_payment(order, gateway.name)
    if not gateway.open_is_repeatable:
        new = replace(new, collecting_since=new.created_at)
    payment = await record(session, order, None, new, Cause("init"))
    await _plan(session, intents.to_open(payment, phone, order.reservation == "released"))
    return payment


def _can_be_shared(payment: Payment, gateway: ShopGateway) -> bool:
    lasts = OPEN_WITHIN if payment.next_step is None else gateway.shared_for
    is_fresh = datetime.now(UTC) - payment.created_at < lasts
    # One that a browser made by itself has no step to hand out, and never will.
    is_from_init = payment.next_step is not None or payment.attempt_ref is None
    return (
        (payment.provider, payment.status) == (gateway.name, "pending")
        and is_fresh
        and is_from_init
        and gateway.would_accept(store.attempt_of(payment))
    )


async def _phone_given_for(session: Session, payment: Payment) -> str | None:
    sql = "SELECT request FROM effects WHERE key = %(key)s"
    request = await session.value(sql, key=intents.to_open(payment, None).key)
    return msgspec.json.decode(request, type=AboutPayment).phone if request else None


async def ask_about_open_attempts(
    session: Session, providers: Collection[str], order_id: str
) -> list[str]:
    """Before collecting: an earlier attempt may have ended with no notice. Returns the keys."""
    order, keys = await collecting.locked_order(session, order_id), []
    for payment in await collecting.payments_of_purchase(session, order):
        if order.paid_by or not (payment.can_be_swept and payment.provider in providers):
            continue
        notice = intents.own_notice(payment, "init", time.time_ns() // 1000)
        question = intents.to_verify(Inquiry(notice))
        recent = await session.rows(_RECENT_QUESTIONS, entity=question.entity)
        if unanswered := [row["key"] for row in recent if row["is_open"]]:
            keys += unanswered
        elif len(recent) < MAX_CONFIRMS_AN_HOUR:
            keys.append(await _plan(session, question))
    return keys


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
    inquiry = Inquiry(notice, may_fail=is_buyer, was_released=order.reservation == "released")
    return await _plan(session, intents.to_verify(inquiry))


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
    order = await store.order_by_id(session, order_id, lock=True)
    payments = await store.payments_of(session, order_id)
    refundable = [p for p in payments if p.status == "completed" or (p.hold and p.is_verified)]
    payment = _the_one(refundable, payment_id, "that can be refunded")
    if payment.provider not in gateways:
        raise RefusedError(f"the gateway {payment.provider} is off")
    if earlier := await store.open_refund(session, payment.id):
        raise BusyError(f"an earlier refund of this payment has not ended: {earlier.id}")
    left = payment.amount_minor - payment.refunded_minor
    amount = amount_minor or left
    if amount > left:
        raise RefusedError(f"only {left} is left to refund")
    gateways[payment.provider].check_refund(await store.as_attempt(session, payment), amount)
    total = payment.refunded_minor + amount
    refund = RefundRow(
        id=new_id("rf"), payment_id=payment.id, amount_minor=amount, total_minor=total
    )
    await refunds.hold_funds(session, order, payment, refund)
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
            by_id = {refund.reference: refund.amount_minor} if happened and refund.reference else {}
            total = refund.total_minor * happened
            finding = Finding(status="pending", refunds=by_id, refunded_minor=total)
            new = advance(payment, finding, False)
            await record(session, order, payment, new, Cause("override", refund_id))
            status: Literal["done", "failed"] = "done" if happened else "failed"
            refund = await refunds.end(session, order, refund, status, decision.reason)
            await _note(session, order_id, refund_id, f"marked {refund.status}", decision)
            return refund
    raise NotFoundError(f"the order has no accepted refund {refund_id!r}")


async def override(
    session: Session,
    order_id: str,
    payment_id: str | None,
    to: Literal["completed", "refunded"],
    decision: Decision,
    reversal_returned: bool = False,
) -> Payment:
    """It moves no money at the gateway, and repeats no listener."""
    order = await store.order_by_id(session, order_id, lock=True)
    payments = await store.payments_of(session, order_id)
    held = [payment for payment in payments if payment.status == "disputed" or payment.hold]
    payment = _the_one(held, payment_id, "that is disputed or held")
    await _note(session, order_id, payment.id, f"overridden to {to}", decision)
    new = with_reversals_returned(payment) if reversal_returned else payment
    return await record(session, order, payment, overridden(new, to), Cause("override"))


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
