"""The payment module's workers, the wallet's listener, and the wallet-credit sink."""

import msgspec

from paystream.db.database import Database
from paystream.disposition import LAST_LOOK, NO_ANSWER
from paystream.effects.interfaces import Receiver
from paystream.effects.model import Done, Effect, NotYet, Outcome, Refused, Unavailable
from paystream.errors import CallError
from paystream.payments.gateway import Gateway, Order, success
from paystream.payments.service import EXECUTE, receiver_of, transaction_by_id
from paystream.services import Services
from paystream.shop.standing import Standing
from paystream.wallet import crediting, listener, transfers
from paystream.wallet.payments import FLOW
from sinks.wiring import Part, local_receiver, retry_policy


class GatewayHandler:
    def __init__(self, gateway: Gateway) -> None:
        self._gateway = gateway

    async def perform(self, effect: Effect) -> Outcome:
        order = msgspec.json.decode(effect.request, type=Order)
        outcome: Outcome = await getattr(self._gateway, order.transaction.operation)(order)
        return outcome

    async def settle(self, effect: Effect) -> Outcome:
        return await self._gateway.look_up(msgspec.json.decode(effect.request, type=Order), effect)


class LastLookHandler:
    """Asks whether a transaction that was given up took place all the same."""

    is_repeatable = True

    def __init__(self, database: Database, gateway: Gateway) -> None:
        self._database = database
        self._gateway = gateway

    async def perform(self, effect: Effect) -> Outcome:
        asked = msgspec.json.decode(effect.request, type=Order).transaction
        async with self._database.session() as session:
            transaction = await transaction_by_id(session, asked.id)
        try:
            standing = await self._gateway.look(transaction)
        except CallError as error:
            return Unavailable(str(error))
        if isinstance(standing, Unavailable):
            return standing
        if not isinstance(standing, Standing):  # Unknown says that there is nothing to ask by
            return Done(NO_ANSWER * isinstance(standing, NotYet) + standing.reason)
        if not standing.moved_money:
            return Done(NO_ANSWER * (standing.status == "open") + f"it is {standing.status}")
        is_same_amount = standing.amount_minor in (None, asked.amount_minor)
        if is_same_amount and standing.currency in (None, asked.currency):
            return success(standing.reference or transaction.reference)
        return Refused("it was given up, and then took place with another amount", is_final=True)

    async def settle(self, effect: Effect) -> Outcome:
        return NotYet("it was cut off, and is safe to repeat", wait=0)


def parts(services: Services) -> list[Part]:
    policy = retry_policy(services.settings)

    workers = services.settings.payments_workers
    gateways = [
        Receiver(
            receiver_of(name),
            {
                EXECUTE: GatewayHandler(gateway),
                LAST_LOOK: LastLookHandler(services.database, gateway),
            },
            workers,
            policy,
        )
        for name, gateway in services.payments.gateways.items()
    ]
    own_work = {
        listener.CALLBACK: listener.handle_callback,
        transfers.EXPIRE: transfers.expire_hold,
    }
    retries = local_receiver(
        services, crediting.RECEIVER, {crediting.CREDIT: crediting.retry_credit}
    )
    return [
        *(Part(receiver.name, receiver=receiver) for receiver in gateways),
        Part(FLOW, listener.add_callbacks, local_receiver(services, FLOW, own_work)),
        Part(crediting.CONSUMER, crediting.credit_wallets, retries),
    ]
