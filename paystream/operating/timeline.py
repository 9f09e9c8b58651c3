"""One payment's timeline: its webhooks, its changes of state and its outside calls, in order."""

from collections.abc import Mapping
from datetime import datetime
from typing import Any, Literal, TypedDict, cast

from paystream import views
from paystream.db.database import Session
from paystream.effects.book import EntryKind, letter_id
from paystream.effects.model import SignedIn
from paystream.effects.rows import JournalRow
from paystream.effects.store import KIND
from paystream.flows import declared
from paystream.moved import moved
from paystream.operating.dispositions import DispositionRow, as_row, dispositions_of
from paystream.operating.lists import DecisionRow, needing_a_person
from paystream.operating.search import Match
from paystream.operating.stories import the_one
from paystream.operating.views import views_of
from paystream.services import Services
from schemas.events import Inbound
from schemas.topics import TOPICS

_ORDER = ("webhook", "call", "operator", "state")
_PAUSED = """
    SELECT name FROM receivers WHERE paused_at IS NOT NULL AND name = ANY(ARRAY(
        SELECT receiver FROM effects WHERE entity = ANY(%(entities)s) AND due_at <= now()))
"""
_JOURNAL = f"""
    SELECT j.seq, j.at, j.subject, j.event, j.detail, j.actor, {KIND} AS kind,
           coalesce(j.is_signed_in, false) AS is_signed_in,
           (SELECT ARRAY[receiver, kind] FROM effects WHERE key = j.subject) AS call,
           EXISTS (SELECT FROM reviews WHERE id = j.subject) AS is_review
    FROM unnest(%(entities)s::text[]) AS name, LATERAL (
        SELECT * FROM journal WHERE entity = name ORDER BY seq DESC LIMIT %(limit)s) j
    ORDER BY j.seq
"""


class MomentRow(TypedDict):
    at: datetime
    kind: Literal["webhook", "call", "operator", "state"]
    what: str
    detail: str | None
    position: str | None
    actor: str | None
    is_signed_in: bool
    key: str | None


class Timeline(TypedDict):
    """`facts` and `tables` are the story's single values and its lists, which differ by `kind`."""

    kind: str
    id: str
    waiting_for: list[str]
    dispositions: list[DispositionRow]
    decisions: list[DecisionRow]
    facts: dict[str, Any]
    tables: dict[str, list[dict[str, Any]]]
    moments: list[MomentRow]
    is_cut: bool


class _Entry(JournalRow):
    seq: int
    kind: EntryKind
    call: tuple[str, str] | None
    is_review: bool
    is_signed_in: bool


async def timeline(services: Services, reference: str) -> Timeline:
    """It shows no card data, and of a person only the initials."""
    settings, flows = services.settings, services.flows
    labels: dict[str, str] = {}
    for _, labels_of in declared(flows, "receiver_labels"):
        labels |= labels_of(settings)
    hinted = [flow.name for flow in flows if flow.webhooks_are_hints]
    async with services.database.session() as session:
        match = await the_one(session, settings, reference)
        view = views_of(settings)[match.kind]
        story = await view.story(session, match.id)
        entities = await view.entities(session, match.id, story)
        draft = views.TimelineDraft(await _journal(session, entities, labels))
        draft.moments += await _hints(session, entities, hinted, labels)
        letters = [f"letter:{letter}" for letter in await _letters(session, entities, match)]
        disposed = await dispositions_of(session, settings, [view.entity_of(match.id)])
        paused = await session.rows(_PAUSED, entities=entities)
        decisions = await needing_a_person(session, entities=entities + letters, flows=flows)
    await view.annotate(services, story, draft)
    moments = sorted(draft.moments, key=lambda moment: (moment.at, _ORDER.index(moment.kind)))
    hidden = ("history", "waiting_for", *view.not_on_timeline)
    shown = {name: value for name, value in (story | draft.facts).items() if name not in hidden}
    resumes = [f"a resume: {row['name']} is paused" for row in paused]
    return {
        "kind": match.kind,
        "id": match.id,
        "waiting_for": story["waiting_for"] + resumes,
        "dispositions": list(map(as_row, disposed)),
        "decisions": decisions.rows,
        "facts": {k: v for k, v in shown.items() if not isinstance(v, list)},
        "tables": {k: v for k, v in shown.items() if isinstance(v, list) and v},
        "moments": list(map(_as_row, moments[-views.MAX_MOMENTS :])),
        "is_cut": len(moments) > views.MAX_MOMENTS or draft.is_cut,
    }


def _as_row(moment: views.Moment) -> MomentRow:
    name = moment.actor
    who = {"actor": name and str(name), "is_signed_in": isinstance(name, SignedIn)}
    return cast(MomentRow, moment._asdict() | who)


async def _journal(
    session: Session, entities: list[str], labels: Mapping[str, str]
) -> list[views.Moment]:
    rows = await session.structs(_Entry, _JOURNAL, entities=entities, limit=views.MAX_MOMENTS + 1)
    # A poll says the same thing many times over.
    said = {
        (row["subject"], row["detail"]) if row["kind"] == "poll" else row["seq"]: row
        for row in rows
    }
    return [_moment(entry, labels) for entry in said.values()]


def _moment(entry: _Entry, labels: Mapping[str, str]) -> views.Moment:
    at, subject, event, detail = entry["at"], entry["subject"], entry["event"], entry["detail"]
    if entry["kind"] == "webhook":
        return views.Moment(at, "webhook", subject, position=detail)
    key = subject if entry["call"] or entry["is_review"] else None
    first, *rest = entry["call"] or [subject]
    name = " ".join([labels.get(first, first), *rest]).replace("_", " ")
    what = event if entry["is_review"] else f"{name}: {event.removeprefix('call ')}"
    if entry["actor"]:
        actor = SignedIn(entry["actor"]) if entry["is_signed_in"] else entry["actor"]
        return views.Moment(at, "operator", what, detail, actor=actor, key=key)
    is_call = entry["kind"] in ("call", "poll")
    return views.Moment(at, "call" if is_call else "state", what, detail, key=key)


async def _hints(
    session: Session, entities: list[str], flows: list[str], labels: Mapping[str, str]
) -> list[views.Moment]:
    sql = """SELECT created_at, receiver, origin FROM effects
             WHERE entity = ANY(%(entities)s) AND flow = ANY(%(flows)s) AND origin IS NOT NULL"""
    moments = []
    for row in await session.rows(sql, entities=entities, flows=flows):
        at, receiver, origin = row.values()
        if issubclass(TOPICS[origin.partition(":")[0]].record, Inbound):
            what = f"{labels.get(receiver, receiver)} notification"
            moments.append(views.Moment(at, "webhook", what, position=origin))
    return moments


async def _letters(session: Session, entities: list[str], thing: Match) -> list[str]:
    sql = "SELECT key, sends FROM effects WHERE entity = ANY(%(entities)s) AND state = 'dead'"
    of_calls = [letter_id(*row.values()) for row in await session.rows(sql, entities=entities)]
    sql = "SELECT webhook_id FROM unused_ties WHERE kind = %(kind)s AND thing_id = %(id)s LIMIT 500"
    tied = await session.rows(sql, kind=thing.kind, id=thing.id)
    return of_calls + [row["webhook_id"] for row in tied]


__getattr__ = moved(__name__, "paystream.views", "MAX_MOMENTS", "Moment")
