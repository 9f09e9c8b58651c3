"""How orders are found and shown, and their held payments listed and settled."""

from collections.abc import Mapping
from typing import Literal

from paystream.db.database import Session
from paystream.effects.model import Decision
from paystream.orders.actions import override
from paystream.orders.intents import entity_of_attempt
from paystream.orders.model import entity_of
from paystream.orders.rows import OrderStory
from paystream.orders.story import order_story
from paystream.providers.catalogue import shop_gateways
from paystream.resources import Resources
from paystream.views import OWN_ID, ByTrait, Holds, Lookup, Moment, TimelineDraft, View, by_amount

_AT_A_GATEWAY = "order_payments WHERE provider = ANY(%(gateways)s) AND"
# The limit keeps the planner from starting at the other table.
_OF_A_REFUND = """order_refunds r,
    LATERAL (SELECT order_id FROM order_payments WHERE id = r.payment_id LIMIT 1) p WHERE"""
_ORDERS = "SELECT id, created_at FROM orders WHERE"
_PROMPTED = """
    SELECT (SELECT order_id FROM order_payments WHERE id = split_part(key, ':', 3)), created_at
    FROM effects WHERE flow = 'orders' AND kind = 'open'
      AND phone_ending(substring(request FROM '"phone":"[^"]*')) = %(phone)s"""
_HELD = """SELECT id, created_at, 'order:' || order_id,
                  provider || ' payment: ' || replace(coalesce(hold, status), '_', ' ')
           FROM order_payments WHERE hold IS NOT NULL OR status = 'disputed'"""


class OrderView(View[OrderStory]):
    kind = "order"
    lookups = (
        Lookup(OWN_ID, "id", "orders WHERE id"),
        Lookup("its cart", "id", "orders WHERE cart_id"),
        Lookup("a payment's id", "order_id", "order_payments WHERE id"),
        Lookup("the gateway's id", "order_id", f"{_AT_A_GATEWAY} attempt_ref"),
        Lookup("the gateway's id", "order_id", f"{_AT_A_GATEWAY} provider_ref"),
        Lookup("a receipt number", "order_id", f"{_AT_A_GATEWAY} receipt"),
        Lookup("a refund's id", "p.order_id", f"{_OF_A_REFUND} r.id"),
        Lookup("the gateway's id for a refund", "p.order_id", f"{_OF_A_REFUND} r.reference"),
    )
    traits = (
        ByTrait("email", "its e-mail address", f"{_ORDERS} lower(contact->>'email') = %(email)s"),
        ByTrait("phone", "its phone", f"{_ORDERS} phone_ending(contact->>'phone') = %(phone)s"),
        ByTrait("phone", "a phone that was prompted", _PROMPTED),
        by_amount("id", "orders", "total_minor"),
    )
    aliases = ("attempt",)
    not_on_timeline = ("log", "decisions")

    def parameters(self) -> Mapping[str, object]:
        return {"gateways": list(shop_gateways(self.settings, off_too=True))}

    def reference_in(self, alias: str, rest: str) -> str:
        return rest.partition(":")[2]  # the gateway's name comes first

    async def story(self, session: Session, thing_id: str) -> OrderStory:
        return await order_story(session, thing_id)

    async def entities(self, session: Session, thing_id: str, story: OrderStory) -> list[str]:
        attempts = {
            entity_of_attempt(payment["provider"], reference)
            for payment in story["payments"]
            for reference in (payment["id"], payment["attempt_ref"], payment["provider_ref"])
            if reference
        }
        return [entity_of(thing_id), *attempts]

    async def annotate(self, shared: Resources, story: OrderStory, timeline: TimelineDraft) -> None:
        for row in (row for row in story["log"] if row["outcome"] != "no_change"):
            change = row["new_status"] and f"{row['old_status'] or 'new'} → {row['new_status']}"
            what = f"{row['provider']} {row['route']}: {row['outcome']}"
            timeline.moments.append(Moment(row["at"], "state", what, change))


async def _settle(
    session: Session,
    payment_id: str,
    to: Literal["completed", "refunded"],
    by: Decision,
    reversal_returned: bool,
) -> bool:
    sql = "SELECT order_id FROM order_payments WHERE id = %(id)s"
    if order_id := await session.value(sql, id=payment_id):
        await override(session, order_id, payment_id, to, by, reversal_returned)
    return bool(order_id)


VIEWS = (OrderView,)
HOLDS = Holds(_HELD, _settle)
