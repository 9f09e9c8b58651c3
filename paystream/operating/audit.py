"""The audit log: the journal's entries that name a person."""

from dataclasses import dataclass, field
from datetime import datetime
from typing import TypedDict

from paystream.db.database import Session
from paystream.errors import UnusableError
from paystream.operating.paging import Page
from paystream.operating.search import search
from paystream.operating.views import views_of
from paystream.settings import Settings
from paystream.typed_times import Span

_LETTERS_OF = """SELECT 'letter:' || webhook_id AS entity FROM unused_ties
                 WHERE kind = %(kind)s AND thing_id = %(id)s LIMIT 500"""
# The indexes are by time, so the cursor, which is a `seq`, is turned into a place in them.
_BEFORE = """(at, seq) < (
    coalesce((SELECT at FROM journal WHERE actor IS NOT NULL AND seq >= %(before)s
              ORDER BY seq LIMIT 1), 'infinity'), %(before)s)"""
_LOG = """
    SELECT seq, at, actor, coalesce(is_signed_in, false) AS is_signed_in, event AS action,
           subject, entity, detail AS reason, part_of,
           (SELECT coalesce(json_agg(json_build_object(
                       'entity', p.entity, 'subject', p.subject, 'action', p.event) ORDER BY p.seq),
                   '[]')
            FROM journal p WHERE p.part_of = j.entity AND p.at = j.at AND j.part_of IS NULL
           ) AS parts
    FROM journal j WHERE {where} ORDER BY at DESC, seq DESC LIMIT %(limit)s
"""


class AuditPart(TypedDict):
    entity: str
    subject: str
    action: str


class AuditRow(TypedDict):
    """Unless `is_signed_in`, the name was merely typed.

    An action on many things is one row, with them as its `parts`. Filtered by one of those things,
    the log has that part instead, and `part_of` leads to the whole.
    """

    seq: int
    at: datetime
    actor: str
    is_signed_in: bool
    action: str
    subject: str
    entity: str
    reason: str | None
    part_of: str | None
    parts: list[AuditPart]


@dataclass(frozen=True)
class AuditFilter:
    """A field that is None does not narrow the log."""

    person: str | None = None
    entities: list[str] | None = None
    span: Span = field(default_factory=Span)


async def audit_filter(
    session: Session, settings: Settings, person: str | None, thing: str | None, span: Span
) -> AuditFilter:
    """From what a person types. `thing` is a receiver, or anything that search finds."""
    person, thing = (person or "").strip(), (thing or "").strip()
    if not (person + thing).isprintable():
        raise UnusableError("the person or the thing has a character that cannot be printed")
    entities = await _entities_of(session, settings, thing) if thing else None
    return AuditFilter(person or None, entities, span)


async def audit_log(
    session: Session,
    before: int | None = None,
    limit: int = 100,
    where: AuditFilter = AuditFilter(),
) -> Page[AuditRow]:
    """What people did, newest first."""
    conditions = {
        "actor IS NOT NULL": True,
        "part_of IS NULL": where.entities is None,
        # A part is left out where the entry that lists it is shown.
        "entity = ANY(%(entities)s) AND NOT coalesce(part_of = ANY(%(entities)s), false)": (
            where.entities is not None
        ),
        "lower(left(actor, 200)) = lower(left(%(person)s, 200))": where.person,
        "at >= %(start)s": where.span.start,
        "at < %(until)s": where.span.until,
        _BEFORE: before,
    }
    rows = await session.structs(
        AuditRow,
        _LOG.format(where=" AND ".join(sql for sql, is_wanted in conditions.items() if is_wanted)),
        person=where.person,
        entities=where.entities,
        start=where.span.start,
        until=where.span.until,
        before=before,
        limit=limit + 1,
    )
    return Page(rows[:limit], str(rows[limit - 1]["seq"]) if len(rows) > limit else None)


async def _entities_of(session: Session, settings: Settings, thing: str) -> list[str]:
    entities, views = [thing, f"receiver:{thing.lower()}"], views_of(settings)
    for match in await search(session, settings, thing):
        view = views[match.kind]
        entities += await view.entities(session, match.id, await view.story(session, match.id))
        letters = await session.rows(_LETTERS_OF, kind=match.kind, id=match.id)
        entities += [row["entity"] for row in letters]
    return entities
