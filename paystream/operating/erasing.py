"""Erasing a person from one payment: its flow's own tables, and then what all flows share."""

import re
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass

from msgspec.structs import replace

from paystream import flows
from paystream.db.database import Session, as_json
from paystream.effects.book import Entry
from paystream.effects.model import Decision
from paystream.effects.store import add_journal_entries
from paystream.erasure import Eraser, Erasure
from paystream.errors import OperatorError, RefusedError
from paystream.operating.search import Match, by_an_id
from paystream.operating.stories import the_one
from paystream.operating.views import LetterView, WebhookView, views_of
from paystream.services import Services
from paystream.webhooks.mentions import Mention
from schemas.codec import BUILT_IN
from schemas.events import DeadLetter
from schemas.personal import without_personal_data
from schemas.topics import TOPICS

GONE = "[erased]"

_WEBHOOKS = """
    SELECT webhook_id AS id FROM unused_ties WHERE kind = %(kind)s AND thing_id = %(id)s
    UNION SELECT webhook_id FROM unused_references r WHERE reference = ANY(%(references)s)
          AND NOT EXISTS (SELECT FROM unused_ties WHERE webhook_id = r.webhook_id)
"""
_FREE_TEXT = (("journal", "detail", "seq"), ("effects", "reason", "key"))


@dataclass(frozen=True)
class Erased:
    reference: str
    removed: dict[str, int]
    """Counts, by the words for what went."""
    notes: list[str]


class _PreviewError(Exception):
    """Rolls a preview back."""


async def erase(services: Services, reference: str, decision: Decision | None) -> Erased:
    """Without a decision it is a preview. Doing it again is harmless, and takes what came since."""

    async def work(session: Session) -> Erased:
        match = await the_one(session, services.settings, reference)
        if not await by_an_id(session, services.settings, reference):
            raise OperatorError(f"that could be a namesake's: name it as {match.reference}")
        erasure = Erasure(session, services.planners.__getitem__)
        with suppress(_PreviewError):
            async with session.savepoint():
                await _erase(services, erasure, match, decision)
                if decision is None:
                    raise _PreviewError
        return Erased(match.reference, dict(+erasure.removed), erasure.notes)

    return await services.database.atomically(work)


async def _erase(
    services: Services, erasure: Erasure, match: Match, decision: Decision | None
) -> None:
    session, erasers = erasure.session, flows.erasers(services.flows)
    erasers |= {view.kind: Eraser(view.kind, _erase_alone) for view in (LetterView, WebhookView)}
    if match.kind not in erasers:
        raise OperatorError(f"a {match.kind} cannot be erased, only: {', '.join(erasers)}")
    entity = views_of(services.settings)[match.kind].entity_of(match.id)
    await erasers[match.kind].erase(erasure, match.id)
    erasure.entities.add(entity)
    erasure.references |= {match.id, *erasure.entities}
    await _from_webhooks(erasure, match)
    await _from_the_outbox(erasure)
    personal = _pattern_of(erasure.values - erasure.references)
    await _from_free_text(erasure, personal)
    await session.rows(
        """INSERT INTO erasures (reference, entity)
           SELECT unnest(%(references)s::text[]), %(entity)s ON CONFLICT DO NOTHING""",
        references=sorted(erasure.references),
        entity=entity,
    )
    if decision:
        reason = personal.sub(GONE, decision.reason)
        entry = Entry(entity, match.reference, "erased", reason, decision.actor)
        await add_journal_entries(session, [entry])


async def _erase_alone(erasure: Erasure, webhook_id: str) -> None:
    """A dead letter or a webhook that is tied to no payment."""
    erasure.letters.add(webhook_id)


async def _from_webhooks(erasure: Erasure, match: Match) -> None:
    """Its dead letters, and the index of those and of the webhooks that no flow acted on."""
    session = erasure.session
    # Another shop's order, or a product, can have the same short number.
    telling = [it for it in erasure.references if not re.fullmatch("[0-9]{1,11}", it)]
    found = await session.rows(_WEBHOOKS, kind=match.kind, id=match.id, references=telling)
    ids = sorted(erasure.letters | {row["id"] for row in found})
    sql = "SELECT * FROM dead_letters WHERE id = ANY(%(ids)s) ORDER BY id FOR UPDATE"
    for row in await session.rows(sql, ids=ids):
        letter = BUILT_IN.decode(DeadLetter, row["letter"])
        if row["state"] == "open" and not letter.effect_key:
            raise RefusedError(
                f"dead letter {letter.id} is open, and a redrive needs its body. "
                "Redrive or discard it first"
            )
        erasure.references.add(letter.id)
        erasure.entities.add(f"letter:{letter.id}")
        await erasure.remove(
            "dead letters",
            """UPDATE dead_letters SET letter = %(bare)s
               WHERE id = %(id)s AND letter <> %(bare)s RETURNING true""",
            id=letter.id,
            bare=BUILT_IN.encode(replace(letter, payload=b"")),
        )
    for row in await session.rows("SELECT * FROM unused_webhooks WHERE id = ANY(%(ids)s)", ids=ids):
        erasure.references.add(row["id"])
        mentions = [Mention(*it) for it in row["mentions"]]
        kept = [it for it in mentions if it.may_be_a_payments and it.value not in erasure.values]
        if kept != mentions:
            erasure.removed["indexed webhooks"] += 1
            await session.rows(
                """WITH gone AS (DELETE FROM unused_references
                                 WHERE reference = ANY(%(gone)s) AND webhook_id = %(id)s)
                   UPDATE unused_webhooks SET mentions = %(kept)s WHERE id = %(id)s""",
                id=row["id"],
                gone=list({it.value for it in mentions} - {it.value for it in kept}),
                kept=as_json(kept),
            )


async def _from_the_outbox(erasure: Erasure) -> None:
    sql = "SELECT seq, topic, value FROM outbox WHERE key = ANY(%(keys)s)"
    for row in await erasure.session.rows(sql, keys=list(erasure.references)):
        event = BUILT_IN.decode(TOPICS[row["topic"]].record, row["value"])
        # A key is unique only within its flow, and another flow's event must not change.
        is_its_own = row["topic"].endswith(".dlq") or _entity_in(event) in erasure.entities
        if is_its_own and (bare := without_personal_data(event)) != event:
            await erasure.remove(
                "events not yet published",
                "UPDATE outbox SET value = %(bare)s WHERE seq = %(seq)s RETURNING true",
                seq=row["seq"],
                bare=BUILT_IN.encode(bare),
            )


def _entity_in(event: object) -> str | None:
    kinds = {"cart_token": "cart", "fluid_order_id": "fluid-order", "user_id": "user"}
    named = ((kind, getattr(event, name, None)) for name, kind in kinds.items())
    return next((f"{kind}:{its_id}" for kind, its_id in named if its_id), None)


async def _from_free_text(erasure: Erasure, personal: re.Pattern[str]) -> None:
    """An operator's reason, or a provider's refusal, may quote any of it."""
    session = erasure.session
    for table, column, key in _FREE_TEXT:
        for row in await session.rows(
            f"""SELECT entity, {key} AS key, {column} AS text FROM {table}
                WHERE entity = ANY(%(entities)s) AND {column} IS NOT NULL""",
            entities=list(erasure.entities),
        ):
            if (text := personal.sub(GONE, row["text"])) != row["text"]:
                await erasure.remove(
                    "mentions in its history",
                    f"""UPDATE {table} SET {column} = %(text)s
                        WHERE entity = %(entity)s AND {key} = %(key)s RETURNING true""",
                    **row | {"text": text},
                )


def _pattern_of(values: Collection[str]) -> re.Pattern[str]:
    """Not a short number or code, which an amount, an id or a plain word can equal."""
    telling = (it for it in values if len(it) > 3 and not re.fullmatch("[0-9 .-]{1,8}", it))
    options = "|".join(map(re.escape, sorted(telling, key=len, reverse=True)))
    return re.compile(rf"(?<!\w)(?:{options or '(?!)'})(?!\w)", re.IGNORECASE)
