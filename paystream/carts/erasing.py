"""Erasing a cart, or a Fluid order that has no cart.

`erased` is part of the fold. Once a cart has it, any event that is merged in loses its personal
data on the way, so no resend, replay or import can bring that back.
"""

from paystream.carts.finding import NAME, filed_under
from paystream.carts.fold import fold_order, references_in
from paystream.carts.plan import FLOW, entity_of
from paystream.carts.store import CartPlanner, begin_cart, erasure_of, load_carts
from paystream.db.database import as_json
from paystream.erasure import Eraser, Erasure
from paystream.outbox import add_to_outbox
from paystream.providers.bydesign.requests import PRIVATE_FIELDS
from schemas.codec import BUILT_IN
from schemas.events import Cart, FluidOrder
from schemas.personal import personal_values, without_personal_data
from schemas.topics import ORDER_LINKS, Publication

_KEEP_ORDER = """
    INSERT INTO fluid_orders (fluid_order_id, linked, fluid_order)
    VALUES (%(id)s, %(linked)s, %(order)s)
    ON CONFLICT (fluid_order_id) DO UPDATE
    SET linked = excluded.linked, fluid_order = excluded.fluid_order
"""


async def erase_cart(erasure: Erasure, token: str) -> None:
    session = erasure.session
    await begin_cart(session, token)  # it may have only a checkout so far
    row = (await load_carts(session, [token], lock=True))[token]
    cart = row.cart
    await erasure.from_calls([entity_of(token)], (*PRIVATE_FIELDS, "State", "Country"))
    events = (*cart.payments, *cart.cards, *cart.orders)
    erasure.removed["webhooks"] += sum(without_personal_data(it) != it for it in events)
    erasure.values.update(personal_values(cart))
    erasure.references |= {token, *references_in(cart)}
    await session.rows(
        """DELETE FROM cart_references WHERE cart_token = %(token)s
           AND reference = ANY(ARRAY(SELECT jsonb_array_elements_text(%(names)s)))""",
        token=token,
        names=as_json([key for key in filed_under(cart) if key.startswith(NAME)]),
    )
    if row.status != "recorded":
        erasure.notes.append(
            "It is not recorded. If it is paid, a person must save it in ByDesign."
        )
    planner = erasure.planners(FLOW)
    assert isinstance(planner, CartPlanner)
    await planner.receive(session, [(Cart(cart_token=token, erased=True), None)])
    await add_to_outbox(session, [erasure_of(token)])
    for order_id in sorted({it.fluid_order_id for it in cart.orders if it.fluid_order_id}):
        await erase_fluid_order(erasure, order_id, token)


async def erase_fluid_order(erasure: Erasure, order_id: str, *tokens: str) -> None:
    session = erasure.session
    sql = "SELECT fluid_order FROM fluid_orders WHERE fluid_order_id = %(id)s FOR UPDATE"
    stored = [
        BUILT_IN.decode(FluidOrder, row["fluid_order"])
        for row in await session.rows(sql, id=order_id)
    ]
    for order in stored:
        erasure.removed["webhooks"] += sum(without_personal_data(it) != it for it in order.events)
        erasure.values.update(personal_values(order))
    erasure.references.add(order_id)
    erasure.entities.add(f"fluid-order:{order_id}")
    mark = FluidOrder(fluid_order_id=order_id, cart_tokens=tokens, updated_at=0, erased=True)
    bare = fold_order(order_id, [*stored, mark])
    await session.rows(
        _KEEP_ORDER, id=order_id, linked=bool(bare.cart_tokens), order=BUILT_IN.encode(bare)
    )
    await add_to_outbox(session, [Publication(ORDER_LINKS, order_id, mark)])


ERASERS = (Eraser("cart", erase_cart), Eraser("fluid-order", erase_fluid_order))
