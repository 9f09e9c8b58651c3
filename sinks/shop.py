"""The shop sink: notifications in, and each gateway's calls out, in slots of its own."""

from collections.abc import Sequence
from datetime import UTC, datetime

import msgspec
from msgspec.structs import replace

from paystream.db.database import Database, Session
from paystream.effects.interfaces import Receiver
from paystream.effects.model import Done, Effect, NotYet, Outcome, Refused, Unavailable, Unknown
from paystream.effects.store import PlainPlanner
from paystream.errors import CallError
from paystream.kafka.record import Record
from paystream.orders import intents, store
from paystream.orders.actions import OPEN_WITHIN, buyer_of
from paystream.orders.intents import AboutPayment, Inquiry
from paystream.orders.planner import SWEEP_FOR, place, sweep_notice
from paystream.orders.states import Payment
from paystream.services import Services
from paystream.shop.finding import Finding
from paystream.shop.gateway import Attempt, ShopGateway, declined
from schemas.events import GatewayNotice
from sinks.wiring import Part, retry_policy

CONSUMER = "shop"
MAX_POLLS = 8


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

    async def _ask(self, notice: GatewayNotice) -> tuple[Outcome, bool]:
        """The gateway's word, and whether a sweep will go on asking."""
        async with self._database.session() as session:
            _, payment = await place(session, notice)
            known = await store.as_attempt(session, payment) if payment else None
            may_collect = notice.route in ("confirm", "sweep")
            order = await store.find_order(session, notice.order_id or "") if may_collect else None
        collect = None
        if order and order.paid_by is None:
            collect = Attempt("", order.id, order.total_minor, order.currency)
        try:
            outcome = await self._gateway.verify(notice, known, collect)
        except CallError as error:
            return Unavailable(str(error)), True
        finding = getattr(outcome, "details", None)
        if not isinstance(finding, Finding) or notice.route == "confirm":
            return outcome, payment is not None and payment.is_open and not _is_old(payment)
        async with self._database.session() as session:
            order_id, _ = await place(session, notice, finding)
            if order_id and await store.find_order(session, order_id):
                return outcome, True
        return NotYet(f"it is for an order that we do not have ({order_id or 'none named'})"), False


class OpenHandler(_Handler):
    async def perform(self, effect: Effect) -> Outcome:
        payment, attempt, about = await self._payment(effect)
        if datetime.now(UTC) - payment.created_at > OPEN_WITHIN:
            return declined("the gateway could not be reached in time")
        async with self._database.session() as session:
            order = await store.order_by_id(session, payment.order_id)
        return await self._gateway.open(attempt, buyer_of(order, about.phone))

    async def settle(self, effect: Effect) -> Outcome:
        if self._gateway.open_is_repeatable:
            return await super().settle(effect)
        return Unknown("the buyer may have been prompted", needs_person=True)


class VerifyHandler(_Handler):
    async def perform(self, effect: Effect) -> Outcome:
        notice = msgspec.json.decode(effect.request, type=Inquiry).notice
        outcome, is_swept = await self._ask(notice)
        if isinstance(outcome, NotYet) and (effect.lookups >= MAX_POLLS or effect.attempts):
            is_covered = is_swept and notice.kind == "payment"
            return Done(outcome.reason) if is_covered else Refused(outcome.reason)
        return outcome


class SweepHandler(_Handler):
    async def perform(self, effect: Effect) -> Outcome:
        payment, _, _ = await self._payment(effect)
        if not payment.is_open:
            return Done("it was settled meanwhile")
        outcome, _ = await self._ask(sweep_notice(payment))
        if isinstance(outcome, NotYet) or (isinstance(outcome, Unavailable) and _is_old(payment)):
            return Done(outcome.reason)
        return outcome


class RefundHandler(_Handler):
    async def perform(self, effect: Effect) -> Outcome:
        _, attempt, about = await self._payment(effect)
        if attempt.refund is None or attempt.refund.id != about.refund_id:
            return Done("it had ended already")
        return await self._gateway.refund(attempt, attempt.refund)

    async def settle(self, effect: Effect) -> Outcome:
        _, attempt, about = await self._payment(effect)
        if attempt.refund is None or attempt.refund.id != about.refund_id:
            return Done("it had ended already")
        return await self._gateway.settle_refund(attempt, attempt.refund)


def _is_old(payment: Payment) -> bool:
    return datetime.now(UTC) - payment.created_at > SWEEP_FOR


async def plan_questions(session: Session, decoded: Sequence[tuple[Record, GatewayNotice]]) -> None:
    questions = [
        intents.to_verify(Inquiry(replace(notice, raw_body=b"")), record.position)
        for record, notice in decoded
    ]
    await PlainPlanner().want(session, questions)


def parts(services: Services) -> list[Part]:
    settings = services.settings
    kinds = {
        intents.OPEN: OpenHandler,
        intents.VERIFY: VerifyHandler,
        intents.SWEEP: SweepHandler,
        intents.REFUND: RefundHandler,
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
    return [Part(CONSUMER, plan_questions), *(Part(it.name, receiver=it) for it in receivers)]
