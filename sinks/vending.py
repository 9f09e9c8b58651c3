"""The vending sink: Mercado Pago's notices in, and its four calls out.

One breaker serves every owner. So a fault in one owner's account, such as a revoked token or its
rate limit, is never reported as an outage.
"""

from collections.abc import Awaitable, Callable, Sequence
from datetime import UTC, datetime

import msgspec
from msgspec.structs import replace

from paystream.db.database import Session, as_json
from paystream.disposition import NO_ANSWER
from paystream.effects.interfaces import Receiver
from paystream.effects.model import Done, Effect, NotYet, Outcome, Refused, Unavailable, Unknown
from paystream.effects.polling import Poll
from paystream.effects.store import PlainPlanner
from paystream.errors import CallError, RefusedError, UnavailableError, UnusableError
from paystream.kafka.record import Record
from paystream.logs import log
from paystream.providers.mercadopago.orders import (
    QrOrder,
    check_price,
    complaint,
    read_answer,
    read_order,
)
from paystream.providers.mercadopago.owners import Owner, is_on
from paystream.reply import Reply
from paystream.services import Services
from paystream.vending import plan
from paystream.vending.model import (
    BUYER_WAITS,
    FLOW,
    RECEIVER,
    Sale,
    is_known_word,
    parts_of,
    reference_in,
)
from paystream.vending.store import find_sale
from paystream.vending.wiring import MERCADOPAGO, SALES
from schemas.events import MercadoPagoNotice
from sinks.wiring import Part, retry_policy

MAX_POLLS = 8
_LATER_THAN = {
    **dict.fromkeys(("created", "expired", "canceled", "failed"), ("processed", "refunded")),
    "processed": ("refunded",),
}


class _NoAnswerError(Exception):
    """Carries the outcome of a call that brought no order."""

    def __init__(self, outcome: Outcome) -> None:
        self.outcome = outcome


class _Handler:
    is_repeatable = True  # each call reads, or has an idempotency key

    def __init__(self, work: Callable[[Effect], Awaitable[Outcome]]) -> None:
        self._work = work

    async def perform(self, effect: Effect) -> Outcome:
        try:
            return await self._work(effect)
        except _NoAnswerError as error:
            return error.outcome
        except (RefusedError, UnusableError) as error:
            return Refused(str(error))

    async def settle(self, effect: Effect) -> Outcome:
        return NotYet("it is sent again under the same idempotency key", wait=0)


class Calls:
    def __init__(self, services: Services) -> None:
        self._vending = services.get(SALES)
        self._client = services.get(MERCADOPAGO)
        self._watch = Poll(services.settings.vending_poll_seconds, is_steady=True)
        self._catch_up = Poll(self._watch.first_wait / 4, times=MAX_POLLS)

    async def create(self, effect: Effect) -> Outcome:
        try:
            sale, owner = await self._sale(effect)
            check_price(sale.amount_minor, sale.currency)
        except RefusedError as error:
            return _no_order(str(error))
        except UnusableError as error:
            return _no_order(str(error), is_owners_fault=True)
        if datetime.now(UTC) > min(sale.created_at + BUYER_WAITS, sale.cancel_at):
            return _no_order("Mercado Pago gave no order in time")
        reply = await self._client.create(owner, sale.reference, *plan.body_and_key(effect))
        if delay := _delay(reply, moves_something=True):
            return delay
        if not reply.is_success:
            log.error("no order", sale=sale.reference, owner=owner.key, error=complaint(reply))
            return _no_order(complaint(reply), read_answer(reply).meaning == "our configuration")
        try:
            order = read_order(reply, owner.currency)
        except UnusableError as error:
            return Unknown(f"Mercado Pago's answer is not an order: {error}")
        if order.status == "created" and not order.qr_data:
            return _no_order("Mercado Pago's order has no QR data")
        return _seen(order)

    async def watch(self, effect: Effect) -> Outcome:
        sale, owner = await self._sale(effect)
        order = await self._fetch(owner, sale.order_id)
        if order.status == "created" and datetime.now(UTC) >= sale.cancel_at:
            # Whatever it answers, the order decides: the buyer may be paying at this moment.
            await self._client.cancel(owner, order.id, plan.body_and_key(effect)[1])
            order = await self._fetch(owner, order.id)
        if order.was_paid or order.status in ("canceled", "expired", "failed"):
            return _seen(order)
        wait = self._watch.wait(effect, overdue=datetime.now(UTC) - sale.cancel_at)
        return NotYet(f"the order is {order.status}", wait)

    async def notice(self, effect: Effect) -> Outcome:
        sale, owner = await self._sale(effect)
        notice = msgspec.json.decode(effect.request, type=MercadoPagoNotice)
        order = await self._fetch(owner, sale.order_id)
        return self._behind(notice, order, effect, sale.refunded_minor) or _seen(order)

    async def place(self, effect: Effect) -> Outcome:
        """No sale names the order. The secret that signed says whose token to fetch it with."""
        notice = msgspec.json.decode(effect.request, type=MercadoPagoNotice)
        sale = await self._vending.find("order_id", notice.order_id)
        if sale and sale.owner_key not in notice.signed_by:
            raise RefusedError(f"{sale.reference} is not a sale of {', '.join(notice.signed_by)}")
        owners = self._vending.owners.all()
        outcome: Outcome = Refused("the owner whose secret signed it is no longer known")
        for owner in (owners[key] for key in notice.signed_by if key in owners):
            try:
                order = await self._fetch(owner, notice.order_id)
            except _NoAnswerError as error:
                outcome = error.outcome
                if isinstance(outcome, Refused):
                    continue
                return outcome
            if parts_of(order.reference or "") is None:
                return Done("it is not a vending order")
            await self._vending.adopt(owner, order)
            return self._behind(notice, order, effect) or Done(f"it is for {order.reference}")
        return outcome

    async def last_look(self, effect: Effect) -> Outcome:
        sale, owner = await self._sale(effect)
        return _seen(await self._fetch(owner, sale.order_id))

    async def unpaid_look(self, effect: Effect) -> Outcome:
        """Another look follows, so a refusal is no dead letter."""
        try:
            return await self.last_look(effect)
        except _NoAnswerError as error:
            said = error.outcome
            return Done(NO_ANSWER + said.reason) if isinstance(said, Refused) else said

    async def refund(self, effect: Effect) -> Outcome:
        sale, owner = await self._sale(effect)
        reply = await self._client.refund(owner, sale.order_id or "", plan.body_and_key(effect)[1])
        said = read_answer(reply)
        if delay := _delay(reply, moves_something=True):
            return delay
        try:
            order = await self._fetch(owner, sale.order_id)
        except (_NoAnswerError, UnavailableError, UnusableError):
            if said.meaning in ("done", "pending"):
                return Unknown("the refund was accepted, and the order could not be read")
            # An earlier send may have made it, and only the order could say.
            return NotYet(said.words) if effect.lookups else Refused(said.words)
        if order.status == "refunded":
            return _seen(order)
        if said.meaning not in ("done", "pending"):
            return Refused(said.words)
        return NotYet("the refund was accepted, and the order is not yet refunded")

    def _behind(
        self, notice: MercadoPagoNotice, order: QrOrder, effect: Effect, booked_refunds: int = 0
    ) -> Outcome | None:
        """Mercado Pago can send a notice before its own API shows the change."""
        claimed = notice.claimed_status
        is_strange = order.status == "processed" and claimed and not is_known_word(claimed)
        is_later = is_strange or claimed in _LATER_THAN.get(order.status, ())
        if not is_later or order.refunded_minor > booked_refunds:
            return None
        reason = f"the notice says {claimed}, and the order is {order.status}"
        if not (self._catch_up.is_over(effect) or effect.attempts):
            return NotYet(reason, self._catch_up.wait(effect))
        # An open sale is watched, and the notice of a refund that we have booked can come again.
        is_repeat = claimed == "refunded" and order.refunded_minor > 0
        return None if is_repeat or order.status == "created" else Refused(reason)

    async def _sale(self, effect: Effect) -> tuple[Sale, Owner]:
        sale = await self._vending.find("reference", reference_in(effect.entity) or "")
        assert sale is not None
        return sale, self._vending.owners.resolve(sale.owner_mode, sale.owner_key)

    async def _fetch(self, owner: Owner, order_id: str | None) -> QrOrder:
        try:
            reply = await self._client.fetch(owner, order_id or "")
        except CallError as error:
            raise UnavailableError(str(error)) from None
        if not reply.is_success:
            refused = Refused(f"{complaint(reply)}; check the account of {owner.key}")
            raise _NoAnswerError(_delay(reply, moves_something=False) or refused)
        return read_order(reply, owner.currency)


def _delay(reply: Reply, *, moves_something: bool) -> Outcome | None:
    said = read_answer(reply)
    if said.meaning == "try again":
        return NotYet(said.words, min(reply.retry_after or 1.0, 3600))
    if said.is_astray:  # not Mercado Pago's word, and no owner's fault
        return Unavailable(said.words)
    if said.meaning == "unknown":
        return Unknown(said.words) if moves_something else Unavailable(said.words)
    return None


def _seen(order: QrOrder) -> Done:
    return Done(f"{order.id} is {order.status}", order)


def _no_order(reason: str, is_owners_fault: bool = False) -> Done:
    return Done(reason, plan.NoOrder(reason, is_owners_fault))


async def plan_notices(
    session: Session, decoded: Sequence[tuple[Record, MercadoPagoNotice]]
) -> None:
    intents = []
    for record, notice in decoded:
        # Each delivery is asked about anew: one order is first paid, and later refunded.
        key = f"{RECEIVER}:{plan.NOTICE}:{notice.event_id}:{notice.received_at}"
        if await session.value("SELECT true FROM effects WHERE key = %(key)s", key=key):
            continue  # it may have been planned before its sale knew the order
        sale = await find_sale(session, "order_id", notice.order_id)
        kind, entity = plan.PLACE, plan.entity_of_order(notice.order_id)
        if sale and sale.owner_key in notice.signed_by:
            kind, entity = plan.NOTICE, sale.entity
        intent = plan.intent(kind, key, entity, as_json(replace(notice, raw_body=b"")))
        intents.append(replace(intent, origin=record.position))
    await PlainPlanner().want(session, intents)


def parts(services: Services) -> list[Part]:
    settings = services.settings
    if not is_on(settings):
        return []
    calls = Calls(services)
    work = {
        plan.CREATE: calls.create,
        plan.WATCH: calls.watch,
        plan.NOTICE: calls.notice,
        plan.PLACE: calls.place,
        plan.LAST_LOOK: calls.last_look,
        plan.UNPAID_LOOK: calls.unpaid_look,
        plan.REFUND: calls.refund,
    }
    handlers = {kind: _Handler(do) for kind, do in work.items()}
    receiver = Receiver(
        RECEIVER, handlers, settings.mercadopago_concurrency, retry_policy(settings)
    )
    return [Part(FLOW, plan_notices), Part(RECEIVER, receiver=receiver)]
