"""The payment module's workers, the wallet's listener, and the wallet-credit sink."""

import msgspec

from paystream.effects.interfaces import Receiver
from paystream.effects.model import Effect, Outcome
from paystream.payments.gateway import Gateway, Order
from paystream.payments.service import EXECUTE, receiver_of
from paystream.services import Services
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


def parts(services: Services) -> list[Part]:
    policy = retry_policy(services.settings)

    workers = services.settings.payments_workers
    gateways = [
        Receiver(receiver_of(name), {EXECUTE: GatewayHandler(gateway)}, workers, policy)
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
