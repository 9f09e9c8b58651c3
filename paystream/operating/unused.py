"""Ties each webhook that was not used to the payments it names, and asks a person about money."""

from collections.abc import Collection, Sequence
from contextlib import suppress
from typing import NamedTuple

import msgspec

from paystream import flows
from paystream.catalogue import Routes
from paystream.db.database import Session, translated_errors
from paystream.dead_letters.unused import Unused, keep_unused, matter_of
from paystream.disposition import MONEY_BACK_CHOICES
from paystream.effects.book import Entry
from paystream.effects.store import add_journal_entries, open_review
from paystream.errors import SetupError, UnavailableError, describe
from paystream.kafka.record import Record
from paystream.logs import log
from paystream.operating.dispositions import dispositions_of
from paystream.operating.search import Match, by_an_id, things_named
from paystream.operating.views import WebhookView, views_of
from paystream.services import Services
from paystream.times import to_datetime
from paystream.webhooks.mentions import Concern, Gist, Mention, gist_of
from paystream.webhooks.source import Source
from schemas.codec import BUILT_IN, UndecodableError
from schemas.events import DeadLetter, UnhandledWebhook
from schemas.topics import TOPICS

_BATCH = 100
_MOST_TIES = 10
_UNTIED_LETTERS = f"""
    UPDATE dead_letters SET is_tied = true WHERE id = ANY(ARRAY(
        SELECT id FROM dead_letters WHERE NOT is_tied
        ORDER BY created_at DESC LIMIT {_BATCH} FOR UPDATE SKIP LOCKED))
    RETURNING id, state, letter
"""
_TIE = """INSERT INTO unused_ties VALUES (%(id)s, %(entity)s, %(kind)s, %(thing)s)
          ON CONFLICT DO NOTHING"""


class _Sender(NamedTuple):
    source: Source
    flow: str
    kinds: Collection[str]
    """Of the things that its webhooks can name."""


class Ties:
    def __init__(self, services: Services) -> None:
        self._services = services
        self._routes = Routes(services.settings)
        self._views = views_of(services.settings)
        self._disposers = flows.disposers(services.flows)
        self._senders: dict[str, _Sender] = {}
        for flow in services.flows:
            if flow.webhooks and flow.is_on(services.settings):
                related = [it for it in services.flows if it.name in (flow.name, *flow.depends_on)]
                for source in flow.webhooks(services.settings):
                    sender = _Sender(source, flow.name, flows.views(related))
                    self._senders[source.provider] = sender

    async def tie_webhooks(
        self, session: Session, decoded: Sequence[tuple[Record, UnhandledWebhook]]
    ) -> None:
        for record, event in decoded:
            gist, at = gist_of(event.raw_body), to_datetime(event.received_at)
            kinds = [word.value for word in gist.words if word.name not in ("status", "name")]
            reason = f"{event.reason} ({', '.join(kinds[:2])})" if kinds else event.reason
            facts = event.provider, reason, at, record.position
            await self._tie(session, Unused(event.event_id, *facts, False, ()), gist)

    async def tie_letters(self) -> None:
        """Letters are written in many places, and an upgrade finds some there already."""
        while await self._services.database.atomically(self._tie_some_letters) == _BATCH:
            pass

    async def entities_named(
        self, session: Session, source: Source, path: str, body: bytes
    ) -> list[str]:
        """The payments that a webhook is about, even one that it is the first to name."""
        gist = _with_the_path(gist_of(body), source, path)
        concern, sender = source.concern(gist), self._senders.get(source.provider)
        views = [self._views[kind] for kind in sender.kinds] if sender else []
        things = [] if concern.entities else await things_named(session, views, _ids(gist, concern))
        found = [self._views[kind].entity_of(its_id) for kind, its_id, _ in things[:_MOST_TIES]]
        return [*concern.entities, *found]

    async def _tie_some_letters(self, session: Session) -> int:
        rows = await session.rows(_UNTIED_LETTERS)
        for row in rows:
            try:
                with translated_errors():
                    async with session.savepoint():
                        letter = BUILT_IN.decode(DeadLetter, row["letter"])
                        await self._tie_letter(session, letter, row["state"] == "open")
            except (UnavailableError, SetupError):
                raise
            except Exception as error:  # it is still on the list, as a letter
                log.error("dead letter not tied", id=row["id"], error=describe(error))
        return len(rows)

    async def _tie_letter(self, session: Session, letter: DeadLetter, is_open: bool) -> None:
        at = to_datetime(letter.received_at)
        unused = Unused(letter.id, letter.consumer, letter.reason, at, None, True, ())
        gist = gist_of(self._body_of(letter))
        if found := self._routes.find(letter.route or ""):
            source, gist = found[0], _with_the_path(gist, *found)
            await self._tie(session, unused._replace(provider=source.provider), gist, is_open)
            return
        key = (letter.key or b"").decode(errors="replace")
        things = (await by_an_id(session, self._services.settings, key))[:1]
        keyed = [Mention("key", key)] if key and key.isprintable() and len(key) < 600 else []
        if await keep_unused(session, unused._replace(mentions=[*keyed, *gist.mentions])):
            entities = await self._link(session, unused, things)
            await _put_on_timelines(session, unused, [] if letter.effect_key else entities)

    def _body_of(self, letter: DeadLetter) -> bytes:
        if letter.effect_key or not (topic := TOPICS.get(letter.topic or "")):
            return letter.payload
        with suppress(UndecodableError):
            return msgspec.json.encode(self._services.codec.decode(topic.record, letter.payload))
        return letter.payload

    async def _tie(
        self, session: Session, unused: Unused, gist: Gist, is_open: bool = True
    ) -> None:
        sender = self._senders.get(unused.provider)
        concern = sender.source.concern(gist) if sender else Concern(gist.stake)
        named = [entity.partition(":") for entity in concern.entities]
        mentions = [*gist.mentions, *(Mention(prefix, its_id) for prefix, _, its_id in named)]
        if not await keep_unused(session, unused._replace(mentions=mentions)):
            return
        if concern.whose == "another's":
            return
        is_at_stake = is_open and concern.stake != "nothing"
        may_be_the_first = is_open if unused.is_letter else is_at_stake and concern.whose == "ours"
        for prefix, _, its_id in named if may_be_the_first else ():
            if begin := self._disposers[prefix].begin:
                await begin(session, its_id)
        views = [self._views[kind] for kind in sender.kinds] if sender else []
        things = await things_named(session, views, [it for *_, it in named] or _ids(gist, concern))
        entities = await self._link(session, unused, things)
        await _put_on_timelines(session, unused, entities)
        if not (sender and is_at_stake):
            return
        if concern.whose == "anybody's":
            disposed = await dispositions_of(session, self._services.settings, entities)
            entities = sorted({it.entity for it in disposed if it.amount_minor is not None})
        elif not (entities or unused.is_letter) and concern.stake == "money back":
            reason = f"{_what_came(unused)}. It names no payment that we know: look it up there"
            entity = f"{WebhookView.kind}:{unused.id}"
            await open_review(session, flows.DISPOSITIONS, entity, matter_of(unused.id), reason)
        for entity in entities:
            await self._ask(session, sender.flow, entity, unused, concern)

    async def _link(self, session: Session, unused: Unused, things: list[Match]) -> list[str]:
        entities = []
        for kind, its_id, _ in things[:_MOST_TIES]:
            entities.append(entity := self._views[kind].entity_of(its_id))
            await session.write(_TIE, id=unused.id, entity=entity, kind=kind, thing=its_id)
        return entities

    async def _ask(
        self, session: Session, flow: str, entity: str, unused: Unused, concern: Concern
    ) -> None:
        if concern.stake == "money back":
            # By way of the flow's planner, which may hold back what it has not yet sent. It has a
            # matter of its own, which stays open when a dead letter is moved.
            flow = flow if flow in self._services.planners else flows.DISPOSITIONS
            reason = f"{_what_came(unused)}. If money went back, mend the books and say `handled`"
            async with self._services.planners[flow].open(session, [entity]) as book:
                book.ask(flow, entity, ("money back", unused.id), reason, MONEY_BACK_CHOICES)
            return
        redrive = f"Mend it with `paystream dlq redrive {unused.id} --body FILE`"
        reason = f"{_what_came(unused)}. {redrive if unused.is_letter else 'Look it up there'}"
        await open_review(session, flows.DISPOSITIONS, entity, matter_of(unused.id), reason)


def _with_the_path(gist: Gist, source: Source, path: str) -> Gist:
    if path in source.paths:
        return gist
    route = max(filter(path.startswith, source.paths), key=len, default="")
    in_path = Mention("carttoken", path.removeprefix(route))
    return gist._replace(mentions=(in_path, *gist.mentions))


def _ids(gist: Gist, concern: Concern) -> list[str]:
    mentions = (it for it in gist.mentions if concern.by is None or it.name in concern.by)
    return [mention.value for mention in mentions if mention.may_be_a_payments]


async def _put_on_timelines(session: Session, unused: Unused, entities: list[str]) -> None:
    fate = f"dead letter {unused.id}" if unused.is_letter else "not acted on"
    subject = f"{unused.provider} webhook, {fate}: {unused.reason}"
    if entries := [
        Entry(entity, subject, "webhook", unused.position, kind="webhook") for entity in entities
    ]:
        await add_journal_entries(session, entries)


def _what_came(unused: Unused) -> str:
    fate = "it could not be used" if unused.is_letter else "nothing acts on it"
    return f"{unused.provider} sent a webhook that may move money, and {fate}: {unused.reason}"
