"""The Cardcom sink: callbacks in; page results and charges out."""

from collections.abc import Sequence

import msgspec

from paystream.billing.cards import secret_of
from paystream.billing.charges import ChargeRequest, charge_by_key
from paystream.billing.registration import hear_callbacks
from paystream.billing.rules import CHARGE, FLOW, RECEIVER, VERIFY
from paystream.billing.wiring import CARDCOM
from paystream.db.database import Session
from paystream.disposition import LAST_LOOK, NO_ANSWER
from paystream.effects.interfaces import Receiver
from paystream.effects.model import Done, Effect, NotYet, Outcome, Unavailable, Unknown
from paystream.errors import CallError
from paystream.kafka.record import Record
from paystream.providers.cardcom import replies
from paystream.services import Services
from paystream.shop.standing import Standing
from schemas.events import CardcomCallback
from sinks import funder
from sinks.wiring import Part, if_set, retry_policy


class VerifyHandler:
    """Asking for a page's result changes nothing, so it is never unknown for long."""

    is_repeatable = True

    def __init__(self, services: Services) -> None:
        self._cardcom = services.get(CARDCOM)

    async def perform(self, effect: Effect) -> Outcome:
        page = msgspec.json.decode(effect.request)
        try:
            reply = await self._cardcom.page_result(page["page_id"])
        except CallError as error:
            return Unavailable(str(error))
        return replies.page_outcome(reply, self._cardcom.terminal, page["return_value"])

    async def settle(self, effect: Effect) -> Outcome:
        return NotYet("the question was cut off", wait=0)


class ChargeHandler:
    def __init__(self, services: Services) -> None:
        self._services = services
        self._cardcom = services.get(CARDCOM)

    async def perform(self, effect: Effect) -> Outcome:
        charge = msgspec.json.decode(effect.request, type=ChargeRequest)
        money = charge.amount_minor, charge.currency
        card = await secret_of(self._services.database, self._services.vault, charge.card_id)
        advanced = {"IsAutoRecurringPayment": True} if await self._recurs(effect) else None
        reply = await self._cardcom.transact(card, *money, charge.external_id, advanced)
        return replies.transaction_outcome(reply, *money)

    async def _recurs(self, effect: Effect) -> bool:
        if not self._services.settings.cardcom_recurring:
            return False
        async with self._services.database.session() as session:
            return (await charge_by_key(session, effect.key)).period is not None

    async def settle(self, effect: Effect) -> Outcome:
        charge = msgspec.json.decode(effect.request, type=ChargeRequest)
        reply = await self._cardcom.find(charge.external_id)
        wait = self._services.settings.cardcom_resend_wait_seconds
        return replies.lookup_outcome(reply, effect, charge.amount_minor, charge.currency, wait)


class LastLookHandler(VerifyHandler):
    """Asks whether a charge that was given up was made all the same."""

    async def perform(self, effect: Effect) -> Outcome:
        charge = msgspec.json.decode(effect.request, type=ChargeRequest)
        try:
            reply = await self._cardcom.find(charge.external_id)
        except CallError as error:
            return Unavailable(str(error))
        if replies.standing_in(reply) == Standing("absent"):
            return Done("Cardcom has no such charge")
        said = replies.lookup_outcome(reply, effect, charge.amount_minor, charge.currency, None)
        return Done(NO_ANSWER + said.reason) if isinstance(said, Unknown) else said


def part(services: Services) -> Part:
    settings = services.settings

    async def write(session: Session, decoded: Sequence[tuple[Record, CardcomCallback]]) -> None:
        pages = [(callback.page_id, record.position) for record, callback in decoded]
        await hear_callbacks(session, services.planners[FLOW], pages)

    receiver = Receiver(
        name=RECEIVER,
        handlers={
            VERIFY: VerifyHandler(services),
            CHARGE: ChargeHandler(services),
            LAST_LOOK: LastLookHandler(services),
        },
        slots=settings.cardcom_concurrency,
        policy=retry_policy(settings),
        calls_per_second=settings.cardcom_calls_per_second,
    )
    return Part(RECEIVER, write, receiver)


def parts(services: Services) -> list[Part]:
    return if_set(services, "CARDCOM_", part) + if_set(services, "FUNDER_", funder.part)
