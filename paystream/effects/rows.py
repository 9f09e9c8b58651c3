"""Effects, reviews and the journal as operators see them. Requests are left out: they hold personal
and card data."""

from datetime import datetime
from typing import TypedDict

from paystream.effects.model import State


class EffectRow(TypedDict):
    seq: int
    key: str
    flow: str
    entity: str
    receiver: str
    kind: str
    state: State
    needs_person: bool
    sends: int
    attempts: int
    reason: str | None
    result: str | None
    due_at: datetime | None
    updated_at: datetime


class EffectCount(TypedDict):
    receiver: str
    state: State
    count: int


class OpenEffectCount(EffectCount):
    need_person: int
    turned_away: int


class ReviewRow(TypedDict):
    id: str
    entity: str
    reason: str
    choices: list[str]
    created_at: datetime


class JournalRow(TypedDict):
    at: datetime
    subject: str
    event: str
    detail: str | None
    actor: str | None
