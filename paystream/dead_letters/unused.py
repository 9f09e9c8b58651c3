"""The index of what was received and not used: by the ids in it, and by the payments it names."""

from collections.abc import Sequence
from datetime import datetime
from typing import NamedTuple

from paystream.db.database import Session, as_json
from paystream.webhooks.mentions import Mention

_KEEP = """
    WITH kept AS (
        INSERT INTO unused_webhooks
        SELECT * FROM json_populate_record(NULL::unused_webhooks, %(webhook)s)
        ON CONFLICT DO NOTHING RETURNING id),
    named AS (
        INSERT INTO unused_references
        SELECT DISTINCT reference, id FROM kept, unnest(%(references)s::text[]) AS reference)
    SELECT true FROM kept
"""


class Unused(NamedTuple):
    id: str
    provider: str
    reason: str
    received_at: datetime
    position: str | None
    is_letter: bool
    mentions: Sequence[Mention]


async def keep_unused(session: Session, webhook: Unused) -> bool:
    """False if it is known already."""
    references = [mention.value for mention in webhook.mentions]
    row = webhook._replace(reason=webhook.reason.replace("\0", " "))._asdict()
    return bool(await session.value(_KEEP, webhook=as_json(row), references=references))


def matter_of(webhook_id: str) -> object:
    """Of the review that it opens on a payment."""
    return "webhook", webhook_id


async def reviews_of_letter(session: Session, letter_id: str) -> list[str]:
    """The entities that may have a review because of it."""
    sql = "SELECT entity FROM unused_ties WHERE webhook_id = %(id)s"
    return [row["entity"] for row in await session.rows(sql, id=letter_id)]
