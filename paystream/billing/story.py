"""A user's cards and charges, for reading. Nothing here shows a token."""

from typing import Any

from paystream.billing import notices
from paystream.billing.rules import Card, Charge, entity_of
from paystream.db.database import Session
from paystream.effects.operator import history
from paystream.effects.store import load_book
from paystream.errors import NotFoundError
from paystream.money import to_major


def _page_of(table: str, user_id: str | None) -> str:
    return f"""SELECT * FROM {table}
               WHERE id < coalesce(%(before)s, 1e18::bigint)
               {"AND user_id = %(user)s" if user_id else ""} ORDER BY id DESC LIMIT %(limit)s"""


async def list_cards(
    session: Session, user_id: str | None, before: int | None, limit: int
) -> list[Card]:
    sql = _page_of("cards", user_id)
    return await session.structs(Card, sql, user=user_id, before=before, limit=limit)


async def list_charges(
    session: Session, user_id: str | None, before: int | None, limit: int
) -> list[Charge]:
    sql = _page_of("charges", user_id)
    return await session.structs(Charge, sql, user=user_id, before=before, limit=limit)


async def user_story(session: Session, user_id: str) -> dict[str, Any]:
    entities = entity_of(user_id), notices.entity_of(user_id)
    journal = [entry for entity in entities for entry in await history(session, entity)]
    if not journal:
        raise NotFoundError(f"there is no user {user_id!r}")
    book = await load_book(session, entities, lock=False)
    return {
        "user_id": user_id,
        "waiting_for": [awaited for entity in entities for awaited in book.open_work(entity)],
        "cards": [
            {
                "id": card.id,
                "brand": card.brand,
                "is_active": card.is_active,
                "monthly_amount": card.monthly_minor
                and to_major(card.monthly_minor, card.currency),
                "currency": card.currency,
                "created_at": card.created_at,
            }
            for card in await list_cards(session, user_id, None, 100)
        ],
        "charges": [
            {
                "period": charge.period or "manual",
                "status": charge.status,
                "amount": to_major(charge.amount_minor, charge.currency),
                "currency": charge.currency,
                "response_code": charge.response_code,
                "deal_number": charge.deal_number,
                "order_id": charge.order_id,
            }
            for charge in await list_charges(session, user_id, None, 100)
        ],
        "history": sorted(journal, key=lambda entry: entry["at"]),
    }
