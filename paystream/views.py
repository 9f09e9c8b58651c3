"""How a flow's payments are found and shown: in search, `show`, the timeline and `status`."""

from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass, field
from datetime import datetime
from typing import ClassVar, Generic, Literal, NamedTuple, TypedDict, TypeVar, cast

import msgspec

from paystream.db.database import Session
from paystream.effects.model import Decision
from paystream.effects.operator import history
from paystream.effects.rows import JournalRow
from paystream.effects.store import load_book
from paystream.resources import Resources
from paystream.settings import Settings
from paystream.traits import TraitKind

OWN_ID = "its id"
MAX_MATCHES = 50
MAX_MOMENTS = 500


class Awaiting(TypedDict):
    """What every story has. The rest is shown as facts, and each list of rows as a table."""

    waiting_for: list[str]


class Progress(Awaiting):
    """Where a thing's effects and reviews stand, and how they got there."""

    history: list[JournalRow]


T = TypeVar("T")
S = TypeVar("S", bound=Awaiting)


class Lookup(NamedTuple):
    """One way from a reference to a thing: `SELECT {id} FROM {place} = the reference`."""

    found_by: str
    """What the reference is to the thing. `OWN_ID` goes before any other."""
    id: str
    place: str
    """A table and a condition that ends in a column. It needs an index."""


class ByTrait(NamedTuple):
    """One way from what a caller can tell to the things that it may be about."""

    trait: TraitKind
    found_by: str
    sql: str
    """Selects an id and a time, by an index. It may use each field of `Traits`, and `minors`."""


def by_amount(thing_id: str, table: str, column: str = "amount_minor") -> ByTrait:
    """The table has `currency`, and an index on the column and `created_at`."""
    sql = f"""SELECT newest.* FROM unnest(%(minors)s::bigint[]) AS minor, LATERAL (
                  SELECT {thing_id}, created_at FROM {table}
                  WHERE {column} = minor AND minor || ' ' || currency = ANY(%(amount)s)
                  ORDER BY created_at DESC LIMIT {MAX_MATCHES}) newest"""
    return ByTrait("amount", "its amount", sql)


class Moment(NamedTuple):
    """A line of a timeline."""

    at: datetime
    kind: Literal["webhook", "call", "operator", "state"]
    what: str
    detail: str | None = None
    position: str | None = None
    """A webhook's `topic:partition:offset`."""
    actor: str | None = None
    key: str | None = None
    """Of the effect or the review."""


@dataclass
class TimelineDraft:
    """It comes with the journal's moments. A view may add to it, in any order."""

    moments: list[Moment]
    facts: dict[str, object] = field(default_factory=dict)
    is_cut: bool = False
    """Older moments were left out."""


class View(Generic[S]):
    """One kind of thing that an operator can look at. It only reads, and shows no card data."""

    kind: ClassVar[str]
    """`kind:id` is a thing's reference, and by default the entity of its effects."""
    lookups: ClassVar[tuple[Lookup, ...]] = ()
    traits: ClassVar[tuple[ByTrait, ...]] = ()
    aliases: ClassVar[tuple[str, ...]] = ()
    """The prefixes of its parts' entities, which lead to it too."""
    not_on_timeline: ClassVar[tuple[str, ...]] = ()
    """The story's lists that the timeline has as moments, and so not as tables."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings

    async def story(self, session: Session, thing_id: str) -> S:
        """What `paystream show` prints."""
        raise NotImplementedError

    def entity_of(self, thing_id: str) -> str:
        """Of its own reviews and its disposition."""
        return f"{self.kind}:{thing_id}"

    async def entities(self, session: Session, thing_id: str, story: S) -> list[str]:
        """The names under which the journal knows its parts."""
        return [self.entity_of(thing_id)]

    async def annotate(self, shared: Resources, story: S, timeline: TimelineDraft) -> None:
        """Add what the journal does not have. No connection is held meanwhile."""

    def parameters(self) -> Mapping[str, object]:
        """For the SQL of its lookups."""
        return {}

    def other_spelling(self, text: str) -> str | None:
        """A second reference to look for, among things of this kind only."""
        return None

    def reference_in(self, alias: str, rest: str) -> str:
        """What to look for, given the entity `alias:rest`."""
        return rest


class Section(NamedTuple):
    """A flow's part of `paystream status` and `/v1/status`."""

    key: str
    title: str
    shape: object
    """The type of what `read` returns: counts by name, or a list of rows."""
    read: Callable[[Session], Awaitable[object]]
    """It runs in a read-only snapshot, and may read whole tables."""


class Holds(NamedTuple):
    """Payments that wait until a person calls them completed or refunded."""

    sql: str
    """Selects each one's id, since when, its entity and a reason, from a partial index."""
    settle: Callable[
        [Session, str, Literal["completed", "refunded"], Decision, bool], Awaitable[bool]
    ]
    """Gets the id, the choice, and whether a reversal came back. False if the id is not its own."""


async def progress_of(session: Session, *entities: str) -> Progress:
    book = await load_book(session, entities, lock=False)
    return {
        "waiting_for": [awaited for entity in entities for awaited in book.open_work(entity)],
        "history": [entry for entity in entities for entry in await history(session, entity)],
    }


def as_row(kind: type[T], record: msgspec.Struct) -> T:
    """The fields of a record that this TypedDict names, in its order, and no others."""
    names = (name for name in kind.__annotations__ if name in record.__struct_fields__)
    return cast(T, {name: getattr(record, name) for name in names})
