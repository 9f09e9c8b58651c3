"""The story behind a reference, whichever flow it belongs to."""

from typing import Any

from msgspec.structs import asdict

from paystream.billing.story import user_story
from paystream.checkout.story import whole_cart_story
from paystream.db.database import Session
from paystream.dead_letters.operator import describe_letter, load_letter
from paystream.effects.operator import history
from paystream.effects.store import load_book
from paystream.errors import NotFoundError, OperatorError
from paystream.operating.search import OWN_ID, Match, search
from paystream.orders.story import order_story
from paystream.payments.model import entity_of
from paystream.payments.service import transaction_by_id
from paystream.services import Services
from paystream.settings import Settings
from paystream.vending.story import machine_story, sale_story
from paystream.wallet.story import payment_story, wallet_story

Story = dict[str, Any]


async def find_story(services: Services, reference: str) -> Story:
    async with services.database.session() as session:
        return await tell(
            session, services.settings, await the_one(session, services.settings, reference)
        )


async def the_one(session: Session, settings: Settings, reference: str) -> Match:
    """A thing's own id goes before another's mention of it."""
    found = await search(session, settings, reference)
    found = [match for match in found if match.found_by == OWN_ID] or found
    if len(found) > 1:
        raise OperatorError(f"say which: {' or '.join(match.reference for match in found)}")
    if not found:
        raise NotFoundError(f"there is no cart, user, order, wallet, sale or machine {reference!r}")
    return found[0]


async def tell(session: Session, settings: Settings, match: Match) -> Story:
    if match.kind == "cart":
        return await whole_cart_story(session, settings, match.id)
    return await _TELLERS[match.kind](session, match.id)


async def _entity_story(session: Session, entity: str) -> Story:
    book = await load_book(session, [entity], lock=False)
    return {"waiting_for": book.open_work(entity), "history": await history(session, entity)}


async def _transaction_story(session: Session, transaction_id: str) -> Story:
    shown = _without_instrument(asdict(await transaction_by_id(session, transaction_id)))
    return shown | await _entity_story(session, entity_of(transaction_id))


async def _payment_story(session: Session, payment_id: str) -> Story:
    story = await payment_story(session, payment_id)
    return story | {"transactions": list(map(_without_instrument, story["transactions"]))}


def _without_instrument(transaction: dict[str, Any]) -> dict[str, Any]:
    """A payout's is the payee's address."""
    return {name: value for name, value in transaction.items() if name != "instrument"}


async def _fluid_order_story(session: Session, order_id: str) -> Story:
    sql = "SELECT created_at FROM fluid_orders WHERE fluid_order_id = %(id)s"
    return {
        "fluid_order_id": order_id,
        "since": await session.value(sql, id=order_id),
        "waiting_for": ["a checkout response, or a webhook, that names its cart"],
    }


async def _letter_story(session: Session, letter_id: str) -> Story:
    letter, state = await load_letter(session, letter_id)
    awaited = ["an operator (paystream dlq redrive or discard)"] if state == "open" else []
    told = await _entity_story(session, f"letter:{letter_id}")
    return {"state": state, **describe_letter(letter), **told, "waiting_for": awaited}


_TELLERS = {
    "fluid-order": _fluid_order_story,
    "user": user_story,
    "order": order_story,
    "wallet": wallet_story,
    "payment": _payment_story,
    "transaction": _transaction_story,
    "sale": sale_story,
    "machine": machine_story,
    "letter": _letter_story,
    "other": _entity_story,
}
