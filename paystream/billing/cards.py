"""Stored cards. A token rests only here, encrypted; effects and events name the card by id."""

from collections.abc import Collection

import msgspec

from paystream.billing.rules import Card
from paystream.db.database import Database, Session, as_json
from paystream.errors import NotFoundError, SealedError
from paystream.providers.cardcom.replies import CardSecret
from paystream.vault import Vault


def seal(vault: Vault, secret: CardSecret) -> str:
    return vault.seal(msgspec.json.encode(secret))


def unseal(vault: Vault, sealed: str) -> CardSecret:
    return msgspec.json.decode(vault.open(sealed), type=CardSecret)


async def secret_of(database: Database, vault: Vault, card_id: int) -> CardSecret:
    async with database.session() as session:
        card = await card_by_id(session, card_id)
    if not card.sealed:
        raise NotFoundError(f"token {card_id} was erased")
    return unseal(vault, card.sealed)


async def card_by_id(session: Session, card_id: int) -> Card:
    if cards := await session.structs(Card, "SELECT * FROM cards WHERE id = %(id)s", id=card_id):
        return cards[0]
    raise NotFoundError(f"there is no token {card_id}")


async def cards_of(session: Session, users: Collection[str]) -> list[Card]:
    """Oldest first."""
    sql = "SELECT * FROM cards WHERE user_id = ANY(%(users)s) ORDER BY id"
    return await session.structs(Card, sql, users=list(users))


async def set_monthly_amount(session: Session, card_id: int, amount_minor: int | None) -> Card:
    sql = "UPDATE cards SET monthly_minor = %(amount)s WHERE id = %(id)s RETURNING *"
    return (await session.structs(Card, sql, amount=amount_minor, id=card_id))[0]


async def reseal_all(database: Database, vault: Vault) -> int:
    """Encrypt every card with the newest key, so that the older ones can be dropped."""
    last_id = resealed = 0
    unopened: list[int] = []
    while True:
        async with database.transaction() as session:
            rows = await session.rows(
                """SELECT id, sealed FROM cards WHERE id > %(id)s AND sealed <> ''
                   ORDER BY id LIMIT 1000""",
                id=last_id,
            )
            if not rows:
                break
            opened = []
            for row in rows:
                try:
                    opened.append((row["id"], vault.seal(vault.open(row["sealed"]))))
                except SealedError:
                    unopened.append(row["id"])
            await session.rows(
                """UPDATE cards SET sealed = r->>1 FROM jsonb_array_elements(%(rows)s) AS r
                   WHERE id = (r->>0)::bigint AND sealed <> ''""",
                rows=as_json(opened),
            )
        last_id, resealed = rows[-1]["id"], resealed + len(opened)
    if unopened:
        raise SealedError(
            f"{resealed} cards have the newest key. No key in PAYSTREAM_ENCRYPTION_KEYS opens "
            f"{len(unopened)} more, among them token {', '.join(map(str, unopened[:10]))}"
        )
    return resealed
