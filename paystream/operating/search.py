"""From any reference to the things that it names. Every lookup is by an index."""

from collections.abc import Collection
from datetime import UTC
from typing import Any, NamedTuple

from paystream.catalogue import BUILT_IN
from paystream.db.database import Session
from paystream.operating.views import EntityView, LetterView, WebhookView, kinds_of, views_of
from paystream.settings import Settings
from paystream.traits import traits_in
from paystream.views import MAX_MATCHES as MAX_MATCHES
from paystream.views import OWN_ID, View
from schemas.events import MAX_ID_LENGTH

KINDS = tuple(kind for kind, view in kinds_of(BUILT_IN).items() if view.lookups)
BY_A_WEBHOOK = "an id in a webhook of its that was not used"
IN_ITS_BODY = "an id in its body"

_UNUSED = f"""
    SELECT w.id, w.is_letter, t.kind, t.thing_id
    FROM (SELECT webhook_id FROM unused_references
          WHERE reference = ANY(%(spellings)s) LIMIT {MAX_MATCHES}) r
    JOIN unused_webhooks w ON w.id = r.webhook_id LEFT JOIN unused_ties t USING (webhook_id)
    ORDER BY w.received_at DESC
"""


class Match(NamedTuple):
    """A thing that a search found. `reference` names it alone."""

    kind: str
    id: str
    found_by: str

    @property
    def reference(self) -> str:
        return self.id if self.kind == EntityView.kind else f"{self.kind}:{self.id}"


async def search(session: Session, settings: Settings, text: str) -> list[Match]:
    """By an id. If it is none, by an e-mail address, a phone, a name or an amount, newest first."""
    found = await by_an_id(session, settings, text)
    text = " ".join(text.split())
    return found or (await _by_traits(session, settings, text) if _may_be_found(text) else [])


async def by_an_id(session: Session, settings: Settings, text: str) -> list[Match]:
    """`kind:` before a reference says the kind. An effect's key or a review's id is one too."""
    if not _may_be_found(text := text.strip()):
        return []
    sql = """SELECT entity FROM effects WHERE key = %(key)s
             UNION ALL SELECT entity FROM reviews WHERE id = %(key)s"""
    text = await session.value(sql, key=text) or text
    views = [view for view in views_of(settings).values() if view.lookups]
    prefix, _, rest = text.partition(":")
    found = []
    if rest and (named := [view for view in views if prefix in (view.kind, *view.aliases)]):
        reference = named[0].reference_in(prefix, rest) if prefix in named[0].aliases else rest
        found = await _look_up(session, named, reference)
        found = [match for match in found if match.id == reference] or found
    if not found:
        found = await _look_up(session, views, text)
        found += await _by_unused_webhooks(session, text, has_others=bool(found))
    has_history = """SELECT true FROM journal WHERE entity = %(entity)s
                     UNION ALL SELECT true FROM effects WHERE entity = %(entity)s LIMIT 1"""
    if not found and await session.value(has_history, entity=text):
        return [Match(EntityView.kind, text, OWN_ID)]
    return found


async def things_named(
    session: Session, views: Collection[View[Any]], references: Collection[str]
) -> list[Match]:
    """By any of these ids, spelled exactly so."""
    return await _exactly(session, views, list(references)) if views and references else []


def _may_be_found(text: str) -> bool:
    return 0 < len(text) <= 3 * MAX_ID_LENGTH and text.isprintable()


async def _by_traits(session: Session, settings: Settings, text: str) -> list[Match]:
    traits = traits_in(text)
    parameters = traits._asdict() | {"minors": traits.minors}
    found = []
    for view in views_of(settings).values():
        for way in (way for way in view.traits if parameters[way.trait]):
            sql = f"""SELECT id, max(at) AS at FROM ({way.sql}) AS found(id, at)
                      WHERE id IS NOT NULL GROUP BY id ORDER BY 2 DESC LIMIT {MAX_MATCHES}"""
            rows = await session.rows(sql, **parameters)
            found += [(row["at"], view.kind, row["id"], way.found_by) for row in rows]
    matches: dict[tuple[str, str], Match] = {}
    for at, kind, its_id, found_by in sorted(found, reverse=True):
        when = f"{at.astimezone(UTC):%Y-%m-%d %H:%M}"
        matches.setdefault((kind, its_id), Match(kind, its_id, f"{found_by}, {when}"))
    return list(matches.values())[:MAX_MATCHES]


async def _by_unused_webhooks(session: Session, text: str, *, has_others: bool) -> list[Match]:
    """A webhook that is on a payment's timeline adds nothing to a search that found a payment."""
    things, webhooks = [], []
    spellings = [text, text.upper(), text.lower()]
    for row in await session.rows(_UNUSED, spellings=spellings):
        if row["kind"] and not has_others:
            things.append(Match(row["kind"], row["thing_id"], BY_A_WEBHOOK))
        if not (row["kind"] and has_others):
            kind = LetterView.kind if row["is_letter"] else WebhookView.kind
            webhooks.append(Match(kind, row["id"], IN_ITS_BODY))
    return list(dict.fromkeys(things + webhooks))[:MAX_MATCHES]


async def _look_up(session: Session, views: Collection[View[Any]], text: str) -> list[Match]:
    found = await _matches(session, views, text)
    for view in views:
        if spelling := view.other_spelling(text):
            found += [m for m in await _matches(session, [view], spelling) if m not in found]
    return found


async def _matches(session: Session, views: Collection[View[Any]], text: str) -> list[Match]:
    loosely = [text.upper(), text.lower(), text.lstrip("#")]
    return await _exactly(session, views, [text]) or await _exactly(session, views, loosely)


async def _exactly(
    session: Session, views: Collection[View[Any]], spellings: list[str]
) -> list[Match]:
    lookups = [(view.kind, lookup) for view in views for lookup in view.lookups]
    lookups.sort(key=lambda pair: pair[1].found_by != OWN_ID)
    parameters = {name: value for view in views for name, value in view.parameters().items()}
    sql = " UNION ALL ".join(
        f"""(SELECT {number} AS lookup, ({lookup.id})::text COLLATE "C" AS id
             FROM {lookup.place} = ANY(%(spellings)s) LIMIT {MAX_MATCHES})"""
        for number, (_, lookup) in enumerate(lookups)
    )
    matches: dict[tuple[str, str], Match] = {}
    rows = await session.rows(sql, spellings=spellings, **parameters)
    for row in sorted(rows, key=lambda row: row["lookup"]):
        kind, lookup = lookups[row["lookup"]]
        if row["id"]:
            matches.setdefault((kind, row["id"]), Match(kind, row["id"], lookup.found_by))
    return list(matches.values())[:MAX_MATCHES]
