"""The short way for a webhook that could stop a call: straight from its topic into the cart's row.

The join and the ByDesign sink can each fall behind, and a backlog pauses the sink on purpose. This
consumer is never paused, and no cart's call is made while it is behind. Any payment or order may
turn out to be a veto, so it merges them all, and a card only for its KYC. The same event changes
nothing when it comes by way of the join.
"""

from collections.abc import Sequence

from paystream.carts.fold import fold_cart, holds
from paystream.carts.links import carts_of_orders
from paystream.carts.store import peek_at_carts
from paystream.checkout.wiring import cart_planner
from paystream.db.database import Session
from paystream.kafka.admin import Admin, Offsets
from paystream.kafka.record import Record
from paystream.services import Services
from paystream.settings import Settings
from schemas.events import FluidEvent, MoolaCard, MoolaPayment
from schemas.topics import READERS, VETOES
from sinks.wiring import Part

_NEARLY_CAUGHT_UP = 1000


class VetoWriter:
    def __init__(self, settings: Settings) -> None:
        self._planner = cart_planner(settings)

    async def __call__(
        self,
        session: Session,
        decoded: Sequence[tuple[Record, MoolaPayment | MoolaCard | FluidEvent]],
    ) -> None:
        named = [
            (event.cart_token, event, record)
            for record, event in decoded
            if event.cart_token
            and not (isinstance(event, MoolaCard) and event.kyc_status in (None, "APPROVE"))
        ]
        # The join has often been quicker. A row never loses an event, so this needs no lock.
        stored = await peek_at_carts(session, {token for token, _, _ in named}) if named else {}
        news = [
            (fold_cart(token, [event]), record.position)
            for token, event, record in named
            if token not in stored or not holds(stored[token], event)
        ]
        await self._planner.hear_early(session, news)
        unnamed = [
            (event.fluid_order_id or "", event, record)
            for record, event in decoded
            if isinstance(event, FluidEvent) and not event.cart_token
        ]
        if unnamed:
            tokens = await carts_of_orders(session, (order for order, _, _ in unnamed))
            linked = [
                (fold_cart(tokens[order], [event]), record.position)
                for order, event, record in unnamed
                if order in tokens
            ]
            await self._planner.hear_early(session, linked)


def first_offsets(admin: Admin) -> Offsets:
    """For a new group on an old log. The sink itself reads what the join has passed on."""
    joined = admin.committed("streams", admin.partitions(READERS[VETOES]))
    return joined if admin.lag("bydesign", READERS["bydesign"]) <= _NEARLY_CAUGHT_UP else {}


def part(services: Services) -> Part:
    return Part(
        VETOES,
        VetoWriter(services.settings),
        reads_ahead=True,
        first_offsets=lambda: first_offsets(services.admin),
    )
