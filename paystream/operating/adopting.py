"""Pairing a database with topics: at the first `migrate`, and when a person says so."""

import asyncio
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

from paystream.catalogue import BUILT_IN
from paystream.db.migrate import check_tables
from paystream.effects.book import Entry
from paystream.effects.model import Decision
from paystream.effects.store import add_journal_entries
from paystream.errors import OperatorError
from paystream.kafka.admin import is_in_memory
from paystream.kafka.reader import find_stretch, read_stretch
from paystream.operating.search import things_named
from paystream.operating.views import views_of
from paystream.pairing.pair import Found
from paystream.pairing.rules import NotPairedError, Verdict
from paystream.services import Services
from schemas.codec import UndecodableError
from schemas.topics import PAYMENT_EVENTS, TOPICS

_LAST_PAYMENTS = 25


async def pair_if_new(services: Services) -> None:
    """For `migrate`. It lets a copy or an older state pass, since a restore begins with it."""
    verdict = (await _look(services)).verdict
    if verdict in (Verdict.STRANGER, Verdict.NEW_TOPICS):
        raise NotPairedError(verdict)
    if verdict is Verdict.UNPAIRED:
        await services.pair.mark(services.publisher)
    if verdict in (Verdict.UNPAIRED, Verdict.PAIRED):
        await _note_paired(services)


async def adopt(services: Services, decision: Decision) -> Verdict:
    """Returns how things then stand. A stranger becomes an older state, to be restored."""
    await check_tables(services.database)
    await asyncio.to_thread(services.admin.check_topics, TOPICS.values())
    verdict, mark = await _look(services)
    if verdict in (Verdict.PAIRED, Verdict.OLDER):
        await _note_paired(services)  # an earlier adoption may have died just before this
        return verdict
    await _check_that_no_sinks_run(services)
    async with services.database.transaction() as session:
        if verdict is Verdict.STRANGER and mark:  # the topics stay as they are
            await session.rows("UPDATE site SET id = %(id)s, beat = 0", id=mark.site)
        elif verdict is not Verdict.COPY:  # a stranger to the topics that it leaves
            await session.rows("UPDATE site SET id = DEFAULT")
        event = f"adopted ({verdict.name.lower().replace('_', ' ')})"
        entry = Entry("site", "topics", event, decision.reason, decision.actor)
        await add_journal_entries(session, [entry])
    if verdict is not Verdict.STRANGER or mark is None:
        await services.pair.mark(services.publisher, ahead=verdict is Verdict.STRANGER)
    await _note_paired(services)
    return (await services.pair.look()).verdict


@asynccontextmanager
async def pairing_again(services: Services) -> AsyncIterator[None]:
    """Around a doubt, after which what the database has forgotten cannot be sent twice."""
    verdict, mark = Verdict.UNPAIRED, None
    if services.settings.kafka_bootstrap_servers:
        verdict, mark = await services.pair.look()
    if verdict is Verdict.STRANGER:
        raise NotPairedError(verdict)
    is_restored = verdict in (Verdict.COPY, Verdict.OLDER)
    if is_restored:
        await _check_that_no_sinks_run(services)
    yield
    if is_restored and mark:
        # Far above, so that the database which it replaces is the older, whatever that did last.
        await services.pair.mark(services.publisher, above=mark.beat + 1_000_000)


async def _look(services: Services) -> Found:
    """Topics from before there were marks belong to the database that knows their payments."""
    found = await services.pair.look()
    if found.mark is None and (ids := await asyncio.to_thread(_last_payments, services)):
        async with services.database.session() as session:
            if not await things_named(session, views_of(services.settings).values(), ids):
                return Found(Verdict.STRANGER, None)
    return found


def _last_payments(services: Services) -> set[str]:
    whole = find_stretch(services.admin, [PAYMENT_EVENTS], "earliest")
    last = {place: offsets[-_LAST_PAYMENTS:] for place, offsets in whole.items()}
    searchable = {flow.name for flow in BUILT_IN}
    ids = set()
    for record in read_stretch(services.settings, last):
        with suppress(UndecodableError):
            event = services.codec.decode(PAYMENT_EVENTS.record, record.value)
            if event.flow in searchable:
                ids |= {event.reference, event.payment_id}
    return ids


async def _note_paired(services: Services) -> None:
    if not is_in_memory(await asyncio.to_thread(services.admin.metadata)):  # it keeps nothing
        async with services.database.session() as session:
            await session.rows("UPDATE site SET is_paired = true WHERE NOT is_paired")


async def _check_that_no_sinks_run(services: Services) -> None:
    """Or staging, doing as an error says, would take the topics from production."""
    deadline = time.monotonic() + services.settings.kafka_session_timeout_seconds + 2
    while await services.pair.are_sinks_running():
        if time.monotonic() > deadline:  # a killed one has left the group by now
            raise OperatorError(
                "sinks are running on these topics, with another database than this. If this is "
                "staging, give it a KAFKA_TOPIC_PREFIX of its own. Else stop them first"
            )
        await asyncio.sleep(0.5)
