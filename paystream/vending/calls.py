"""A sale's calls, as a person looks for them at Mercado Pago."""

from collections.abc import Sequence

from paystream.db.database import Session
from paystream.effects.calls import Call
from paystream.effects.model import Effect
from paystream.vending.model import entity_of
from paystream.vending.plan import CREATE, REFUND

_SALES = """SELECT reference, order_id, amount_minor, currency FROM payment_operations
            WHERE reference = ANY(%(references)s)"""


async def describe(session: Session, effects: Sequence[Effect]) -> dict[str, Call]:
    references = [effect.entity.partition(":")[2] for effect in effects]
    rows = await session.rows(_SALES, references=references)
    sales = {entity_of(row["reference"]): Call(*row.values()) for row in rows}
    return {
        it.key: sale if it.kind in (CREATE, REFUND) else Call(sale.order, sale.line)
        for it in effects
        if (sale := sales.get(it.entity))
    }


CALLS = {"vending": describe}
