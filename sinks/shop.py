"""The shop sink: notifications in, and each gateway's calls out, in slots of its own."""

import dataclasses
from collections.abc import Sequence
from datetime import UTC, datetime

import msgspec
from msgspec.structs import replace

from paystream.db.database import Database, Session
from paystream.disposition import LAST_LOOK, NO_ANSWER
from paystream.effects.interfaces import Receiver
from paystream.effects.model import (
    Done,
    Effect,
    NotYet,
    Outcome,
    Refused,
    Unavailable,
    Unknown,
    details_of,
)
from paystream.effects.store import PlainPlanner
from paystream.errors import CallError
from paystream.ids import stable_id
from paystream.kafka.record import Record
from paystream.moved import moved
from paystream.orders import collecting, intents, store
from paystream.orders.actions import OPEN_WITHIN, buyer_of
from paystream.orders.intents import AboutPayment, Inquiry
from paystream.orders.model import Order
from paystream.orders.planner import SWEEP_FOR, notice_poll, place, sweep_notice, unnamed_attempt
from paystream.orders.states import Payment
from paystream.services import Services
from paystream.shop.finding import Finding
from paystream.shop.gateway import Attempt, Declined, ShopGateway, declined, found
from schemas.events import GatewayNotice
from sinks import orders
from sinks.wiring import Part, retry_policy

CONSUMER = "shop"


class _Handler:
    def __init__(self, database: Database, gateway: ShopGateway) -> None:
        self._database = database
        self._gateway = gateway

    async def perform(self, effect: Effect) -> Outcome:
        raise NotImplementedError

    async def settle(self, effect: Effect) -> Outcome:
        return NotYet("it was cut off, and is safe to repeat", wait=0)

    async def _payment(self, effect: Effect) -> tuple[Payment, Attempt, AboutPayment]:
        about = msgspec.json.decode(effect.request, type=AboutPayment)
        async with self._database.session() as session:
            payment = await store.find_payment(session, about.provider, id=about.payment_id)
            assert payment is not None
            return payment, await store.as_attempt(session, payment), about

    async def _ask(self, inquiry: Inquiry) -> tuple[Outcome, bool]:
        """The gateway's word, and whether a sweep will go on asking."""
        gateway, notice, collect = self._gateway, inquiry.notice, None
        async with self._database.session() as session:
            _, payment = await place(session, notice)
            opened = payment
            if notice.order_id and not payment and notice.route != "confirm":
                opened = await unnamed_attempt(session, notice.order_id, notice.provider)
            known = await store.as_attempt(session, opened) if opened else None
            may_collect = notice.route in ("confirm", "sweep")
            order = await store.find_order(session, notice.order_id or "") if may_collect else None
            if (
                order
                and not gateway.collects_apart
                and not await collecting.obstacle_to(inquiry, session, order, payment)
            ):
                collect = Attempt("", order.id, order.total_minor, order.currency)
        try:
            outcome = await gateway.verify(notice, known, collect)
            if order and (said := details_of(outcome, Finding)) and said.is_approved:
                outcome = await self._collect(order, said, inquiry, payment)
        except CallError as error:
            return Unavailable(str(error)), True
        finding = details_of(outcome, Finding)
        if finding is None or notice.route == "confirm":
            return outcome, payment is not None and payment.is_open and not _is_old(payment)
        async with self._database.session() as session:
            order_id, _ = await place(session, notice, finding)
            if order_id and await store.find_order(session, order_id):
                return outcome, True
        return NotYet(f"it is for an order that we do not have ({order_id or 'none named'})"), False

    async def _collect(
        self, order: Order, approved: Finding, inquiry: Inquiry, known: Payment | None
    ) -> Outcome:
        if not approved.is_for(order.id, order.total_minor, order.currency):
            return Done("not captured: it is for another order, amount or currency")
        gateway = self._gateway
        sweep_in = gateway.settings.shop_sweep_seconds
        claimed = await self._database.atomically(
            lambda session: collecting.claim(session, order.id, approved, inquiry, sweep_in)
        )
        if isinstance(claimed, Payment):
            return await gateway.collect(store.attempt_of(claimed))
        since = known and known.collecting_since
        is_idle = not since or datetime.now(UTC) - since > collecting.STILL_ARRIVING
        return found(dataclasses.replace(approved, cause=claimed, is_idle=is_idle))


class OpenHandler(_Handler):
    async def perform(self, effect: Effect) -> Outcome:
        payment, attempt, about = await self._payment(effect)
        if datetime.now(UTC) - payment.created_at > OPEN_WITHIN:
            return declined("the gateway could not be reached in time")
        async with self._database.session() as session:
            order = await store.order_by_id(session, payment.order_id)
            reason = await collecting.obstacle(
                session, order, payment, despite_release=about.was_released
            )
        if reason:  # it was released, or paid in another way, while this waited
            return declined(reason)
        return await self._gateway.open(attempt, buyer_of(order, about.phone))

    async def settle(self, effect: Effect) -> Outcome:
        if self._gateway.open_is_repeatable:
            return await super().settle(effect)
        return Unknown("the buyer may have been prompted", needs_person=True)


class VerifyHandler(_Handler):
    is_repeatable = True

    async def perform(self, effect: Effect) -> Outcome:
        inquiry = msgspec.json.decode(effect.request, type=Inquiry)
        notice = inquiry.notice
        outcome, is_swept = await self._ask(inquiry)
        if isinstance(outcome, NotYet) and notice.route == "init":
            return Done(outcome.reason)  # a buyer is waiting, and the sweep goes on asking
        is_over = notice_poll(self._gateway.settings).is_over(effect) or effect.attempts
        if isinstance(outcome, NotYet) and is_over:
            is_covered = is_swept and notice.kind == "payment"
            return _left_to_the_sweep(notice, outcome) if is_covered else Refused(outcome.reason)
        return outcome


def _left_to_the_sweep(notice: GatewayNotice, undecided: NotYet) -> Done:
    """A receipt outlives its notice, so that a later "failed" is not believed unseen."""
    if not notice.receipt:
        return Done(undecided.reason)
    doubt = f"has receipt {notice.receipt}, and then {undecided.reason}"
    return found(Finding(status="pending", receipt=notice.receipt, doubt=doubt))


class SweepHandler(_Handler):
    is_repeatable = True

    async def perform(self, effect: Effect) -> Outcome:
        payment, _, _ = await self._payment(effect)
        if not payment.is_open:
            return Done("it was settled meanwhile")
        outcome, _ = await self._ask(Inquiry(sweep_notice(payment)))
        if isinstance(outcome, NotYet) or (isinstance(outcome, Unavailable) and _is_old(payment)):
            return Done(outcome.reason)
        return outcome


class LastLookHandler(_Handler):
    """It asks once, about an attempt that was closed unpaid, or a refund that may be made."""

    is_repeatable = True

    async def perform(self, effect: Effect) -> Outcome:
        payment, attempt, about = await self._payment(effect)
        notice = intents.own_notice(payment, LAST_LOOK)
        try:
            if about.refund_id:
                outcome = await self._about_a_refund(payment, attempt, about.refund_id)
            else:
                outcome = _if_news(await self._gateway.verify(notice, attempt, None))
        except CallError as error:
            return Unavailable(str(error))
        if isinstance(outcome, NotYet | Refused):
            return Done(NO_ANSWER * isinstance(outcome, Refused) + outcome.reason)
        return outcome

    async def _about_a_refund(self, payment: Payment, attempt: Attempt, asked: str) -> Outcome:
        notice = intents.own_notice(payment, LAST_LOOK)
        if attempt.refund and attempt.refund.id == asked:
            return await self._gateway.follow_refund(notice, attempt)
        given_up = next((it for it in attempt.failed_refunds if it.id == asked), None)
        if given_up is None or attempt.refund or payment.status != "completed":
            return Done("it has ended, or another has taken its place")
        # Pesapal has one word for any money that went back, which would pass for this refund.
        if attempt.refunded_minor != given_up.total_minor - given_up.amount_minor:
            return Done("other money has gone back since")
        outcome = await self._gateway.follow_refund(
            notice, dataclasses.replace(attempt, refund=given_up)
        )
        said = details_of(outcome, Finding)
        return Done("it has failed") if said and said.refund_failure else outcome


def _if_news(outcome: Outcome) -> Outcome:
    """What merely agrees with an attempt's closing must not reopen what a person has answered."""
    said = details_of(outcome, Finding)
    if said is None or said.status in ("paid", "processing") or (said.doubt and not said.receipt):
        return outcome
    return Done(said.status)


class RefundHandler(_Handler):
    async def perform(self, effect: Effect) -> Outcome:
        _, attempt, about = await self._payment(effect)
        if attempt.refund is None or attempt.refund.id != about.refund_id:
            return Done("it had ended already")
        outcome = await self._gateway.refund(attempt, attempt.refund)
        return _of_a_resend(outcome) if effect.lookups else outcome

    async def settle(self, effect: Effect) -> Outcome:
        _, attempt, about = await self._payment(effect)
        if attempt.refund is None or attempt.refund.id != about.refund_id:
            return Done("it had ended already")
        return _of_a_resend(await self._gateway.settle_refund(attempt, attempt.refund))


def _of_a_resend(outcome: Outcome) -> Outcome:
    """A refusal now may only mean that the first send worked."""
    if (said := details_of(outcome, Declined)) and not said.is_on_record:
        return Unknown(f"the refund got no answer, and then: {said.reason}", needs_person=True)
    return outcome


def _is_old(payment: Payment) -> bool:
    return datetime.now(UTC) - payment.created_at > SWEEP_FOR


async def plan_questions(session: Session, decoded: Sequence[tuple[Record, GatewayNotice]]) -> None:
    questions = [
        intents.to_verify(Inquiry(single), record.position)
        for record, notice in decoded
        for single in _one_for_each_payment(notice)
    ]
    await PlainPlanner().want(session, questions)


def _one_for_each_payment(notice: GatewayNotice) -> list[GatewayNotice]:
    first = replace(notice, raw_body=b"", other_refs=())
    others = (
        replace(first, event_id=stable_id(notice.event_id, other), provider_ref=other)
        for other in notice.other_refs
    )
    return [first, *others]


def parts(services: Services) -> list[Part]:
    settings = services.settings
    kinds = {
        intents.OPEN: OpenHandler,
        intents.VERIFY: VerifyHandler,
        intents.SWEEP: SweepHandler,
        intents.REFUND: RefundHandler,
        LAST_LOOK: LastLookHandler,
    }
    receivers = [
        Receiver(
            name=intents.receiver_of(name),
            handlers={kind: handler(services.database, gateway) for kind, handler in kinds.items()},
            slots=settings.shop_concurrency,
            policy=retry_policy(settings),
            calls_per_second=gateway.calls_per_second,
        )
        for name, gateway in services.shop_gateways.items()
    ]
    return [Part(CONSUMER, plan_questions), *(Part(r.name, receiver=r) for r in receivers)]


def all_parts(services: Services) -> list[Part]:
    return parts(services) + orders.parts(services)


__getattr__ = moved(__name__, "paystream.orders.planner", "MAX_POLLS")
