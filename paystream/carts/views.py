"""How carts, and Fluid orders that have no cart, are found and shown."""

import asyncio
from datetime import datetime
from typing import ClassVar

from paystream.carts.finding import AMOUNT, NAME
from paystream.carts.plan import entity_of
from paystream.carts.rails_rows import is_imported
from paystream.carts.store import load_carts
from paystream.carts.story import (
    CartStory,
    UnlinkedOrder,
    cart_story,
    state_changes,
    unlinked_orders,
    webhooks_of,
)
from paystream.db.database import Session
from paystream.errors import SetupError, UnavailableError
from paystream.kafka.finder import Wanted
from paystream.privacy import initials
from paystream.providers.bydesign.requests import SAVE
from paystream.resources import Resources
from paystream.times import to_datetime
from paystream.views import (
    MAX_MOMENTS,
    OWN_ID,
    Awaiting,
    ByTrait,
    Lookup,
    Moment,
    Section,
    TimelineDraft,
    View,
)
from schemas.events import Cart
from schemas.values import latest

_SAVES = "SELECT ARRAY(SELECT key FROM effects WHERE entity = %(entity)s AND kind = %(kind)s)"
_IS_AN_ID = f"reference !~ '^({NAME}|{AMOUNT})'"
_TOKEN_IN_ENTITY = "substr(entity, strpos(entity, ':') + 1)"
_BY_A_RESULT = """effects WHERE result <> 'imported' AND kind IN ('save', 'payment')
                  AND receiver IN ('bydesign', 'fluid') AND left(result, 200)"""
_FILED = """SELECT cart_token, at FROM cart_references
            WHERE reference = ANY(ARRAY(SELECT '{prefix}' || unnest(%({trait})s::text[])))"""
_BY_NAME = f"""SELECT cart_token, min(at) FROM ({_FILED.format(prefix=NAME, trait="name")}) words
               GROUP BY cart_token HAVING count(*) = cardinality(%(name)s::text[])"""


class CartView(View[CartStory]):
    kind = "cart"
    lookups: ClassVar[tuple[Lookup, ...]] = (
        Lookup(OWN_ID, "cart_token", "carts WHERE cart_token"),
        Lookup("Fluid's order id", "cart_token", "carts WHERE fluid_order_id"),
        Lookup(
            "a Moola or ByDesign id",
            "cart_token",
            f"cart_references WHERE {_IS_AN_ID} AND reference",
        ),
        Lookup("ByDesign's or Fluid's id for a payment", _TOKEN_IN_ENTITY, _BY_A_RESULT),
    )
    traits: ClassVar[tuple[ByTrait, ...]] = (
        ByTrait("name", "a name", _BY_NAME),
        ByTrait("amount", "an amount", _FILED.format(prefix=AMOUNT, trait="amount")),
    )
    not_on_timeline = ("reviews",)

    async def story(self, session: Session, thing_id: str) -> CartStory:
        return await cart_story(session, self.settings, thing_id)

    def other_spelling(self, text: str) -> str | None:
        """Moola's invoice number is the token behind a prefix."""
        prefix = self.settings.moola_invoice_prefix
        is_invoice = prefix and text[: len(prefix)].upper() == prefix.upper()
        return text[len(prefix) :] if is_invoice else None

    async def annotate(self, shared: Resources, story: CartStory, timeline: TimelineDraft) -> None:
        token, status = story["cart_token"], story["status"]
        async with shared.database.session() as session:
            row = (await load_carts(session, [token], lock=False)).get(token)
            keys = await session.value(_SAVES, entity=entity_of(token), kind=SAVE)
        if row is None:
            return
        saves = [moment for moment in timeline.moments if moment.key in keys]
        timeline.facts["payer"] = initials(latest(row.cart.payments, "payer_name"))
        timeline.moments += await _webhook_moments(shared, row.cart)
        for micros, state in state_changes(row.cart):
            if not saves or to_datetime(micros) <= saves[0].at:
                timeline.moments.append(Moment(to_datetime(micros), "state", f"cart: {state}"))
        if saves and status in ("recording", "recorded", "failed"):
            timeline.moments.append(Moment(saves[-1].at, "state", f"cart: {status}"))


class FluidOrderStory(Awaiting):
    fluid_order_id: str
    since: datetime


class FluidOrderView(View[FluidOrderStory]):
    kind = "fluid-order"
    lookups = (
        Lookup(OWN_ID, "fluid_order_id", "fluid_orders WHERE NOT linked AND fluid_order_id"),
    )

    async def story(self, session: Session, thing_id: str) -> FluidOrderStory:
        sql = "SELECT created_at FROM fluid_orders WHERE fluid_order_id = %(id)s"
        return {
            "fluid_order_id": thing_id,
            "since": await session.value(sql, id=thing_id),
            "waiting_for": ["a checkout response, or a webhook, that names its cart"],
        }


async def _webhook_moments(shared: Resources, cart: Cart) -> list[Moment]:
    webhooks = webhooks_of(cart)[-MAX_MOMENTS:]
    wanted = [
        Wanted(topic, key, event.event_id, event.received_at)
        for event, topic, key, *_ in webhooks
        if not is_imported(event)
    ]
    try:
        positions = await asyncio.to_thread(lambda: shared.finder.positions(wanted))
    except (SetupError, UnavailableError):
        positions = {}
    moments = []
    for event, topic, _, subject, detail in webhooks:
        position = None if is_imported(event) else positions.get(event.event_id, topic.name)
        moments.append(Moment(to_datetime(event.received_at), "webhook", subject, detail, position))
    return moments


async def _count_carts(session: Session) -> dict[str, int]:
    rows = await session.rows("SELECT status, count(*) FROM carts GROUP BY 1 ORDER BY 1")
    return {row["status"]: row["count"] for row in rows}


_UNLINKED = "Fluid orders that wait for a checkout response to name their cart"
VIEWS = (CartView, FluidOrderView)
STATUS = (
    Section("carts", "Carts", dict[str, int], _count_carts),
    Section("unlinked_fluid_orders", _UNLINKED, list[UnlinkedOrder], unlinked_orders),
)
