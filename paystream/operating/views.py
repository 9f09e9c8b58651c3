"""Every flow's views, and those of the things that belong to no flow."""

from collections.abc import Iterable
from datetime import datetime
from typing import Any, TypedDict

import msgspec

from paystream import flows
from paystream.catalogue import flows_of
from paystream.db.database import Session
from paystream.declaration import Flow
from paystream.operating.dead_letters import LetterRow, describe_letter, load_letter
from paystream.settings import Settings
from paystream.views import OWN_ID, Lookup, Progress, View, progress_of


class LetterStory(LetterRow, Progress):
    state: str


class LetterView(View[LetterStory]):
    kind = "letter"
    lookups = (Lookup(OWN_ID, "id", "dead_letters WHERE id"),)

    async def story(self, session: Session, thing_id: str) -> LetterStory:
        letter, state = await load_letter(session, thing_id)
        awaited = ["an operator (paystream dlq redrive or discard)"] if state == "open" else []
        progress = await progress_of(session, f"letter:{thing_id}")
        return {"state": state, **describe_letter(letter), **progress, "waiting_for": awaited}


class MentionRow(TypedDict):
    field: str
    reference: str


class WebhookStory(Progress):
    """An authentic webhook that no flow acted on. `paystream tail` has its body."""

    id: str
    provider: str
    reason: str
    received_at: datetime
    position: str | None
    ids: list[MentionRow]


class WebhookView(View[WebhookStory]):
    kind = "webhook"
    lookups = (Lookup(OWN_ID, "id", "unused_webhooks WHERE NOT is_letter AND id"),)

    async def story(self, session: Session, thing_id: str) -> WebhookStory:
        sql = "SELECT * FROM unused_webhooks WHERE id = %(id)s"
        [row] = await session.rows(sql, id=thing_id)
        ids = [{"field": name, "reference": value} for name, value in row["mentions"]]
        progress = await progress_of(session, self.entity_of(thing_id))
        return msgspec.convert(row | progress | {"ids": ids}, WebhookStory)


class EntityView(View[Progress]):
    """Whatever else has a journal, such as a receiver or a replay. Its id is the entity."""

    kind = "other"

    async def story(self, session: Session, thing_id: str) -> Progress:
        return await progress_of(session, thing_id)

    def entity_of(self, thing_id: str) -> str:
        return thing_id


def kinds_of(declared: Iterable[Flow]) -> dict[str, type[View[Any]]]:
    return flows.views(declared) | {
        view.kind: view for view in (LetterView, WebhookView, EntityView)
    }


def views_of(settings: Settings) -> dict[str, View[Any]]:
    return {kind: view(settings) for kind, view in kinds_of(flows_of(settings)).items()}
