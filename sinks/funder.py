"""The FUNDER sink: billing events in, notifications out. It also keeps the billing schedule."""

from datetime import UTC, datetime

import msgspec

from paystream.billing.cards import secret_of
from paystream.billing.notices import NOTIFY, RECEIVER, plan_notices
from paystream.billing.run import run_if_due
from paystream.billing.wiring import FUNDER
from paystream.effects.interfaces import Receiver
from paystream.effects.model import Effect, NotYet, Outcome, Refused, Unavailable
from paystream.effects.replies import delivery_outcome
from paystream.errors import CallError, NotFoundError
from paystream.services import Services
from schemas.events import BillingEvent
from sinks.wiring import Part, retry_policy


class NotifyHandler:
    """A notification moves no money, so one that may have arrived is simply sent again."""

    is_repeatable = True

    def __init__(self, services: Services) -> None:
        self._database, self._vault = services.database, services.vault
        self._funder = services.get(FUNDER)

    async def perform(self, effect: Effect) -> Outcome:
        event = msgspec.json.decode(effect.request, type=BillingEvent)
        try:
            card = await secret_of(self._database, self._vault, event.card_id)
            reply = await self._funder.notify(event, card.token)
        except NotFoundError as error:
            return Refused(str(error))
        except CallError as error:
            return Unavailable(str(error))
        return delivery_outcome("FUNDER", reply)

    async def settle(self, effect: Effect) -> Outcome:
        return NotYet("it may not have arrived", wait=0)


def part(services: Services) -> Part:
    settings = services.settings
    receiver = Receiver(
        name=RECEIVER,
        handlers={NOTIFY: NotifyHandler(services)},
        slots=settings.funder_concurrency,
        policy=retry_policy(settings),
        calls_per_second=settings.funder_calls_per_second,
    )

    async def keep_schedule() -> None:
        await run_if_due(services, datetime.now(UTC))

    every = 2 * settings.paystream_retry_base_seconds
    return Part(RECEIVER, plan_notices, receiver, [(keep_schedule, every)])
