"""Fluid orders that came without a cart token, in PostgreSQL, and their links to carts."""

from collections import defaultdict
from collections.abc import Iterable

from paystream.carts.fold import fold_order, unjoined
from paystream.db.database import Session, as_json
from paystream.outbox import add_to_outbox
from schemas.codec import BUILT_IN
from schemas.events import Cart, FluidOrder
from schemas.topics import ORDER_LINKS, Publication

_SELECT_ORDERS = """
    SELECT fluid_order_id, fluid_order FROM fluid_orders
    WHERE fluid_order_id = ANY(%(ids)s) ORDER BY fluid_order_id FOR UPDATE
"""
_SELECT_LINKS = "SELECT fluid_order_id, cart_token FROM carts WHERE fluid_order_id = ANY(%(ids)s)"
# Two transactions that insert the same order collide.
_WRITE_ORDERS = """
    WITH new AS (
        INSERT INTO fluid_orders (fluid_order_id, linked, fluid_order)
        SELECT r->>0, (r->>1)::boolean, decode(r->>2, 'base64')
        FROM jsonb_array_elements(%(new)s) AS r)
    UPDATE fluid_orders SET linked = (r->>1)::boolean, fluid_order = decode(r->>2, 'base64')
    FROM jsonb_array_elements(%(changed)s) AS r WHERE fluid_order_id = r->>0
"""


async def carts_of_orders(session: Session, order_ids: Iterable[str]) -> dict[str, str]:
    """Cart tokens by Fluid's order id, where the two are linked."""
    found = await session.rows(_SELECT_LINKS, ids=list(order_ids))
    return {row["fluid_order_id"]: row["cart_token"] for row in found}


async def keep_unlinked_orders(session: Session, orders: Iterable[FluidOrder]) -> None:
    """Keep the orders that came without a cart token, so that an operator can see them wait.

    The join can hold an order's events at one time and its link at another, because it forgets an
    idle row, and a worker that has lost its partition can still write. Then it is told both.
    """
    versions: defaultdict[str, list[FluidOrder]] = defaultdict(list)
    for order in orders:
        versions[order.fluid_order_id].append(order)
    if not versions:
        return
    found = await session.rows(_SELECT_ORDERS, ids=list(versions))
    stored = {row["fluid_order_id"]: row["fluid_order"] for row in found}
    for key, value in stored.items():
        versions[key].insert(0, BUILT_IN.decode(FluidOrder, value))
    kept = sorted(key for key, known in versions.items() if any(found.events for found in known))
    if not kept:
        return
    links: defaultdict[str, list[FluidOrder]] = defaultdict(list)
    unlinked = [key for key in kept if not all(version.cart_tokens for version in versions[key])]
    for key, token in (row.values() for row in await session.rows(_SELECT_LINKS, ids=unlinked)):
        links[key].append(FluidOrder(fluid_order_id=key, cart_tokens=(token,), updated_at=0))
    merged = [fold_order(key, versions[key] + links[key]) for key in kept]
    reminders = (
        part for whole in merged for part in unjoined(whole, versions[whole.fluid_order_id])
    )
    await add_to_outbox(
        session,
        (Publication(ORDER_LINKS, reminder.fluid_order_id, reminder) for reminder in reminders),
    )
    rows = [(o.fluid_order_id, bool(o.cart_tokens), BUILT_IN.encode(o)) for o in merged]
    new, changed = [r for r in rows if r[0] not in stored], [r for r in rows if r[0] in stored]
    await session.write(_WRITE_ORDERS, new=as_json(new), changed=as_json(changed))


async def remind_of_links(session: Session, carts: Iterable[Cart]) -> None:
    """For carts that did not come by way of the join: their orders may be waiting for them."""
    ids = [order.fluid_order_id for cart in carts for order in cart.orders if order.fluid_order_id]
    sql = "SELECT fluid_order FROM fluid_orders WHERE fluid_order_id = ANY(%(ids)s) AND NOT linked"
    waiting = await session.rows(sql, ids=ids)
    await keep_unlinked_orders(
        session, (BUILT_IN.decode(FluidOrder, row["fluid_order"]) for row in waiting)
    )
