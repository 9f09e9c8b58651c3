"""How a flow removes one payment's personal data. Amounts, ids and effect keys stay."""

from collections import Counter
from collections.abc import Awaitable, Callable, Collection, Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from paystream.db.database import Session, as_json
from paystream.effects.book import letter_id
from paystream.effects.interfaces import Planner
from paystream.effects.model import Effect
from paystream.effects.store import load_book
from paystream.errors import RefusedError
from paystream.webhooks.body import exact_json, read_json

_REPLACE_REQUESTS = """
    UPDATE effects SET request = r->>1, request_hash = sha256(convert_to(r->>1, 'UTF8'))
    FROM jsonb_array_elements(%(requests)s) AS r WHERE key = r->>0
"""


@dataclass
class Erasure:
    """One payment's erasure, in one transaction. A preview does the same, and is rolled back."""

    session: Session
    planners: Callable[[str], Planner]
    """By flow."""
    removed: Counter[str] = field(default_factory=Counter)
    """Counts, by the words for what went."""
    notes: list[str] = field(default_factory=list)
    """What the operator should know before they agree."""
    references: set[str] = field(default_factory=set)
    """Each id by which a webhook may name it. Such webhooks are erased or hidden too."""
    values: set[str] = field(default_factory=set)
    """The texts that went. They are also taken out of whatever people wrote in its journal."""
    entities: set[str] = field(default_factory=set)
    letters: set[str] = field(default_factory=set)
    """The ids that the dead letters of its calls would have."""

    async def remove(self, what: str, sql: str, **parameters: Any) -> None:
        """The statement returns a row for each that it changed, with the texts that went."""
        for row in await self.session.rows(sql, **parameters):
            self.removed[what] += 1
            self.values.update(_texts(row))

    async def from_calls(
        self,
        entities: Iterable[str],
        fields: Collection[str] = (),
        is_needed_by: Callable[[Effect], bool] = lambda _: False,
        blank: object = None,
    ) -> None:
        """Blank these fields of their requests, at any depth. Hold the flow's own lock first.

        It refuses if that changes an open call, or if one `is_needed_by` for another reason.
        """
        self.entities.update(entities := list(entities))
        book, requests = await load_book(self.session, entities), []
        for effect in (it for entity in entities for it in book.effects_of(entity).values()):
            self.letters.update(letter_id(effect.key, n + 1) for n in range(effect.sends))
            sent = read_json(effect.request.encode()) if fields else None
            bare = self._blanked(sent, fields, blank)
            if (bare != sent or is_needed_by(effect)) and await self._is_open(effect):
                raise RefusedError(
                    f"{effect.key} is {effect.state.replace('_', ' ')}, and still needs the data. "
                    "Erase once it has ended; `paystream show` says what it waits for"
                )
            if bare != sent:
                requests.append((effect.key, exact_json(bare).decode()))
        if requests:
            self.removed["requests to other systems"] += len(requests)
            await self.session.rows(_REPLACE_REQUESTS, requests=as_json(requests))

    async def _is_open(self, effect: Effect) -> bool:
        """Where a call cannot be cancelled, discarding its letter is how a person gives it up."""
        if effect.state == "dead" and not self.planners(effect.flow).allows_cancelling:
            sql = "SELECT state FROM dead_letters WHERE id = %(id)s"
            state = await self.session.value(sql, id=letter_id(effect.key, effect.sends))
            return bool(state != "discarded")
        return effect.state not in ("done", "cancelled")

    def _blanked(self, value: Any, fields: Collection[str], blank: object) -> Any:
        if not isinstance(value, dict):
            return value
        gone = {
            name: it for name, it in value.items() if name in fields and it not in (None, blank)
        }
        self.values.update(_texts(gone))
        kept = {name: self._blanked(it, fields, blank) for name, it in value.items()}
        return kept | dict.fromkeys(gone, blank)


class Eraser(NamedTuple):
    """What `paystream erase` runs for one kind of thing."""

    kind: str
    """Of the flow's view."""
    erase: Callable[[Erasure, str], Awaitable[None]]
    """Gets the thing's id. Raises RefusedError while something still needs the data."""


async def is_erased(session: Session, entity: str) -> bool:
    sql = "SELECT true FROM erasures WHERE reference = %(entity)s AND entity = %(entity)s"
    return bool(await session.value(sql, entity=entity))


def _texts(value: object) -> Iterable[str]:
    if isinstance(value, dict):
        return (text for item in value.values() for text in _texts(item))
    return (value,) if isinstance(value, str) else ()
