"""The ByDesign sink: carts in, Saves and Posts out."""

from collections.abc import Sequence
from typing import Any

from paystream.carts.links import keep_unlinked_orders
from paystream.carts.plan import POST_OVERTAKEN, token_of
from paystream.carts.store import CartPlanner, file_older_carts
from paystream.carts.wiring import BYDESIGN
from paystream.checkout.wiring import cart_planner
from paystream.db.database import Session
from paystream.effects.interfaces import Receiver
from paystream.effects.model import Effect, Outcome, Unknown
from paystream.kafka.record import Record
from paystream.providers.bydesign import replies
from paystream.providers.bydesign.client import ByDesignClient
from paystream.providers.bydesign.requests import POST, RECEIVER, SAVE, order_id_in
from paystream.services import Services
from paystream.settings import Settings
from schemas.events import Cart, FluidOrder
from sinks import vetoes
from sinks.wiring import Part, if_set, retry_policy


class CartWriter:
    def __init__(self, settings: Settings) -> None:
        self._planner = cart_planner(settings)

    async def __call__(self, session: Session, decoded: Sequence[tuple[Record, Any]]) -> None:
        carts = [(event, record.position) for record, event in decoded if isinstance(event, Cart)]
        await self._planner.receive(session, carts)
        await keep_unlinked_orders(session, (e for _, e in decoded if isinstance(e, FluidOrder)))


class SaveHandler:
    """ByDesign takes no idempotency key, so an unknown Save is looked up and never resent."""

    def __init__(self, client: ByDesignClient, can_list_payments: bool) -> None:
        self._client = client
        self._can_list_payments = can_list_payments

    async def perform(self, effect: Effect) -> Outcome:
        return replies.save_outcome(await self._client.save(effect.request), effect.request)

    async def settle(self, effect: Effect) -> Outcome:
        if not self._can_list_payments:
            return Unknown(effect.reason or "the Save got no clear answer", needs_person=True)
        reply = await self._client.payments(order_id_in(effect.key))
        return replies.listing_outcome(reply, effect.request)


class PostHandler:
    """An order can be posted only once, so an unknown Post is simply sent again."""

    def __init__(self, client: ByDesignClient, services: Services | None = None) -> None:
        self._client = client
        self._services = services

    async def perform(self, effect: Effect) -> Outcome:
        return replies.post_outcome(await self._client.post(order_id_in(effect.key)))

    async def settle(self, effect: Effect) -> Outcome:
        if not await self._may_post(token_of(effect.entity)):
            return Unknown(POST_OVERTAKEN, needs_person=True)
        return replies.repost_outcome(await self._client.post(order_id_in(effect.key)))

    async def _may_post(self, token: str) -> bool:
        """A worker that died holding the call made no report, so no plan has stopped it."""
        if self._services is None:
            return True
        async with self._services.database.session() as session:
            planner = CartPlanner(self._services.settings)
            _, [(_, progress)] = await planner.preview(session, [Cart(cart_token=token)])
        return progress.may_post


def part(services: Services) -> Part:
    settings, client = services.settings, services.get(BYDESIGN)
    receiver = Receiver(
        name=RECEIVER,
        handlers={
            SAVE: SaveHandler(client, settings.by_design_payment_listing),
            POST: PostHandler(client, services),
        },
        slots=settings.by_design_concurrency,
        policy=retry_policy(settings),
        calls_per_second=settings.by_design_calls_per_second,
    )

    async def file_some() -> None:
        await services.database.atomically(file_older_carts)

    return Part(
        RECEIVER,
        CartWriter(settings),
        receiver,
        chores=[(file_some, 1.0)],
        catches_up_first=True,
        heeds_vetoes=True,
    )


def parts(services: Services) -> list[Part]:
    return if_set(services, "BY_DESIGN_", part, vetoes.part)
