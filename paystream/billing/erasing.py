"""Erasing a user: every card, for good, and what the site said of them when a page was opened."""

from paystream.billing import notices
from paystream.billing.rules import CHARGE, VERIFY, entity_of
from paystream.effects.store import lock_entities
from paystream.erasure import Eraser, Erasure
from paystream.errors import RefusedError
from paystream.ids import stable_id

# A reservation is captured or reversed with the token.
_NEEDS_A_CARD = """
    SELECT t.id FROM cards c, LATERAL (
        SELECT * FROM payment_transactions WHERE lower(instrument) = 'cardcom-' || c.id) t
    WHERE c.user_id = %(user)s AND c.sealed <> '' AND (
        t.status IN ('pending', 'unknown')
        OR t.operation = 'preauthorize' AND t.status = 'success' AND NOT EXISTS (
            SELECT FROM payment_transactions WHERE parent_id = t.id AND status = 'success'))
    LIMIT 1
"""
_ANNOUNCED = """
    SELECT 'card' AS fact, page_id AS detail FROM cards WHERE user_id = %(user)s AND sealed <> ''
    UNION ALL SELECT key, status FROM charges
    WHERE user_id = %(user)s AND status IN ('succeeded', 'declined')
      AND settled_at > now() - interval '1 day'
"""
_ERASE_CARDS = """
    UPDATE cards SET sealed = '', brand = NULL, last4 = NULL, is_active = false
    WHERE user_id = %(user)s AND sealed <> '' RETURNING true
"""
_ERASE_METADATA = """
    UPDATE card_pages p SET metadata = '{}' FROM card_pages old
    WHERE p.user_id = %(user)s AND old.id = p.id AND p.metadata::text <> '{}' RETURNING old.metadata
"""


async def erase_user(erasure: Erasure, user: str) -> None:
    session, entities = erasure.session, [entity_of(user), notices.entity_of(user)]
    await lock_entities(session, entities)
    await erasure.from_calls(
        entities, ("last4", "card_type"), lambda call: call.kind in (CHARGE, VERIFY, notices.NOTIFY)
    )
    await _check_funder_has_heard(erasure, user)
    if transaction := await session.value(_NEEDS_A_CARD, user=user):
        raise RefusedError(f"transaction {transaction} has not ended, and still needs the card")
    active = "SELECT count(*) FROM cards WHERE user_id = %(user)s AND is_active"
    if await session.value(active, user=user):
        erasure.notes.append("Billing ends: no card of this user can be charged afterwards.")
    await erasure.remove("cards", _ERASE_CARDS, user=user)
    await erasure.remove("details from the site", _ERASE_METADATA, user=user)
    pages = await session.rows("SELECT id FROM card_pages WHERE user_id = %(user)s", user=user)
    erasure.references.update(row["id"] for row in pages)


async def _check_funder_has_heard(erasure: Erasure, user: str) -> None:
    """A notification carries the token, and is planned a moment after what it tells of."""
    session = erasure.session
    keys = await session.rows(
        "SELECT key FROM effects WHERE entity = %(entity)s", entity=notices.entity_of(user)
    )
    planned = {row["key"].rpartition(":")[2] for row in keys}
    if any(
        stable_id(*row.values()) not in planned for row in await session.rows(_ANNOUNCED, user=user)
    ):
        raise RefusedError(
            "FUNDER has yet to be told of a card or a charge, which takes the token. "
            "Erase once the sinks have caught up"
        )


ERASERS = (Eraser("user", erase_user),)
