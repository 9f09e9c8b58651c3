"""Kafka cannot change a record, so whoever shows one leaves out what has been erased since."""

import time
from collections.abc import Callable, Iterator
from typing import TypeVar

from paystream.db.database import Session
from paystream.webhooks.mentions import gist_of
from schemas.events import DeadLetter, Event, UnhandledWebhook
from schemas.personal import without_personal_data

E = TypeVar("E", bound=Event)

_FRESH_SECONDS = 2.0
_NAMING_FIELDS = (
    *("id", "event_id", "cart_token", "fluid_order_id", "user_id", "page_id", "order_id"),
    *("attempt_ref", "provider_ref", "receipt", "case_ref"),
)


async def erased_references(session: Session) -> set[str]:
    return {row["reference"] for row in await session.rows("SELECT reference FROM erasures")}


class Erasures:
    """A short id can be two things' at once. It then hides too much, and never too little."""

    def __init__(self, load: Callable[[], set[str]]) -> None:
        self._load = load
        self._references: set[str] = set()
        self._stale_at = 0.0

    def applied_to(self, event: E, key: bytes | None) -> E:
        if time.monotonic() >= self._stale_at:
            self._references = self._load()
            self._stale_at = time.monotonic() + _FRESH_SECONDS
        if self._references and not self._references.isdisjoint(_ids_in(event, key)):
            return without_personal_data(event)
        return event


def _ids_in(event: Event, key: bytes | None) -> Iterator[str | None]:
    yield (key or b"").decode(errors="replace")
    yield from (getattr(event, name, None) for name in _NAMING_FIELDS)
    yield from getattr(event, "other_refs", ())
    body = event.raw_body if isinstance(event, UnhandledWebhook) else b""
    if isinstance(event, DeadLetter):
        body = event.payload
        yield (event.key or b"").decode(errors="replace")
        segments = (event.route or "").split("/")  # the id at its end may hold slashes
        yield from ("/".join(segments[start:]) for start in range(len(segments)))
    for mention in gist_of(body).mentions if body else ():
        if mention.may_be_a_payments:
            yield from (
                mention.value,
                mention.value.partition(":")[2],
            )  # behind an invoice's prefix
