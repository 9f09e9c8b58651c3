"""A user's cards and charges, for reading. Nothing here shows a token."""

from datetime import datetime
from decimal import Decimal
from typing import TypedDict

from paystream.billing import notices
from paystream.billing.rules import Card, Charge, entity_of
from paystream.db.database import Session
from paystream.errors import NotFoundError
from paystream.money import to_major
from paystream.views import OWN_ID, Lookup, Progress, View, by_amount, progress_of


class CardRow(TypedDict):
    id: int
    brand: str | None
    is_active: bool
    monthly_amount: Decimal | None
    currency: str
    created_at: datetime


class ChargeRow(TypedDict):
    period: str
    status: str
    amount: Decimal
    currency: str
    response_code: int | None
    deal_number: str | None
    order_id: str


class UserStory(Progress):
    """A user's newest hundred cards and charges."""

    user_id: str
    cards: list[CardRow]
    charges: list[ChargeRow]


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


async def user_story(session: Session, user_id: str) -> UserStory:
    progress = await progress_of(session, entity_of(user_id), notices.entity_of(user_id))
    if not progress["history"]:
        raise NotFoundError(f"there is no user {user_id!r}")
    return {
        "user_id": user_id,
        "waiting_for": progress["waiting_for"],
        "cards": [
            {
                "id": card.id,
                "brand": card.brand,
                "is_active": card.is_active,
                "monthly_amount": None
                if card.monthly_minor is None
                else to_major(card.monthly_minor, card.currency),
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
        "history": sorted(progress["history"], key=lambda entry: entry["at"]),
    }


class UserView(View[UserStory]):
    kind = "user"
    lookups = (
        Lookup(OWN_ID, "user_id", "card_pages WHERE user_id"),
        Lookup(OWN_ID, "user_id", "cards WHERE user_id"),
        Lookup("a Cardcom page", "user_id", "card_pages WHERE id"),
        Lookup("a Cardcom deal number", "user_id", "charges WHERE deal_number"),
        Lookup("a charge's order id", "user_id", "charges WHERE order_id"),
        Lookup("an approval number", "user_id", "charges WHERE approval_number"),
    )
    traits = (by_amount("user_id", "charges"),)
    aliases = ("funder", "page")

    async def story(self, session: Session, thing_id: str) -> UserStory:
        return await user_story(session, thing_id)

    async def entities(self, session: Session, thing_id: str, story: UserStory) -> list[str]:
        return [entity_of(thing_id), notices.entity_of(thing_id)]


VIEWS = (UserView,)
