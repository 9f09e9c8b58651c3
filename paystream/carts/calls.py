"""A Save or a Post, as a person looks for it in ByDesign."""

from collections.abc import Sequence

from paystream.carts.lines import in_currency
from paystream.carts.plan import token_of
from paystream.carts.store import CartRow, load_carts
from paystream.db.database import Session
from paystream.effects.calls import Call
from paystream.effects.model import Effect
from paystream.money import exponent_of
from paystream.providers.bydesign.requests import SAVE, order_id_in, terms_in
from schemas.values import latest


async def describe(session: Session, effects: Sequence[Effect]) -> dict[str, Call]:
    rows = await load_carts(session, {token_of(it.entity) for it in effects}, lock=False)
    return {
        it.key: _save(it, rows.get(token_of(it.entity)))
        if it.kind == SAVE
        else Call(str(order_id_in(it.key)))
        for it in effects
    }


def _save(save: Effect, row: CartRow | None) -> Call:
    """The amount is the request's: Moola may have changed the line since."""
    _, _, order_id, line_id = save.key.split(":", 3)
    call = Call(
        order_id, line_id, asking="reads", asking_needs="BY_DESIGN_PAYMENT_LISTING", may_hurry=True
    )
    line = next((it for it in row.cart.lines if it.id == line_id), None) if row else None
    if row is None or line is None:
        return call
    if row.checkout and not latest(row.cart.orders, "currency"):
        line = in_currency(line, row.checkout.currency)
    terms = terms_in(save.request)
    amount_minor = int((terms.amount + terms.promised).scaleb(exponent_of(line.currency)))
    return call._replace(amount_minor=amount_minor, currency=line.currency)


CALLS = {"carts": describe}
