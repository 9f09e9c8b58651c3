"""Checking the pairing, and keeping it fresh.

The sinks raise a count in the database, and then publish it. So the topics never hold a higher
count than their own database has, and a copy or a restored backup soon has a lower one.
"""

import asyncio
import time
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

from paystream.db.database import Database, Session
from paystream.dead_letters.store import INDEXER
from paystream.errors import PaystreamError, UnavailableError, describe
from paystream.kafka.admin import Admin
from paystream.kafka.publisher import Outgoing, Publisher
from paystream.logs import log
from paystream.pairing.marks import PARTITION, Marks
from paystream.pairing.rules import NotPairedError, Site, Verdict, verdict_on
from paystream.settings import Settings
from paystream.waiting import repeat
from schemas.events import SiteMark
from schemas.topics import SITE

BEAT_SECONDS = 10

_GLANCE_SECONDS = 8
_FIELDS = """id, beat, is_paired,
    (SELECT oid FROM pg_database WHERE datname = current_database()) || '.' || tableoid AS home"""


class Found(NamedTuple):
    verdict: Verdict
    mark: SiteMark | None


class Pair:
    def __init__(self, settings: Settings, database: Database) -> None:
        self._settings = settings
        self._database = database
        self._marks = Marks(settings)

    @cached_property
    def _admin(self) -> Admin:
        return Admin(self._settings)

    async def look(self) -> Found:
        mark = await asyncio.to_thread(self._marks.standing)
        async with self._database.session() as session:
            return Found(verdict_on(await _site_in(session), mark), mark)

    async def objection(self) -> Verdict | None:
        """To a stranger, and to a copy while the original's sinks run. A restore meets none."""
        verdict = (await self.look()).verdict
        is_refused = verdict is Verdict.STRANGER or (
            verdict in (Verdict.COPY, Verdict.OLDER) and await self.are_sinks_running()
        )
        return verdict if is_refused else None

    async def refuse_a_stranger(self) -> None:
        if verdict := await self.objection():
            raise NotPairedError(verdict)

    async def are_sinks_running(self) -> bool:
        """Whichever flows are on, each process is in the indexer's group."""
        return await asyncio.to_thread(self._admin.has_members, INDEXER)

    async def check(self) -> None:
        """Raises NotPairedError unless the two belong together."""
        if (verdict := (await self.look()).verdict) is not Verdict.PAIRED:
            raise NotPairedError(verdict)

    async def beat(self, publisher: Publisher) -> None:
        await self.check()
        await self.mark(publisher)

    async def keep_beating(self, publisher: Publisher, stopping: asyncio.Event) -> None:
        """The last beat tells every earlier backup from the database as it was left."""
        await repeat(lambda: self.beat(publisher), BEAT_SECONDS, stopping)
        with suppress(UnavailableError):
            await self.beat(publisher)

    async def mark(self, publisher: Publisher, above: int = 0, ahead: int = 0) -> None:
        """With `ahead`, the database counts as an older state of itself."""
        sql = f"UPDATE site SET beat = greatest(beat, %(above)s) + 1 RETURNING {_FIELDS}"
        async with self._database.session() as session:
            [site] = await session.structs(Site, sql, above=above)
        now = time.time_ns() // 1000
        mark = SiteMark(site=site.id, home=site.home, beat=site.beat + ahead, marked_at=now)
        await publisher.send([Outgoing(SITE, b"site", publisher.codec.encode(mark), PARTITION)])


async def refuse_a_stranger_if_known(settings: Settings) -> None:
    """For a role that needs only one of the two servers, and must start without the other."""
    if not (settings.database_url and settings.kafka_bootstrap_servers):
        return
    try:
        database = Database(settings)
        try:
            async with asyncio.timeout(_GLANCE_SECONDS):
                verdict = await Pair(settings, database).objection()
        finally:
            await database.close()
    except (PaystreamError, TimeoutError) as error:
        log.warning("not checked that the database belongs to the topics", error=describe(error))
        return
    if verdict:
        raise NotPairedError(verdict)


async def _site_in(session: Session) -> Site | None:
    if not await session.value("SELECT to_regclass('site')"):
        return None
    return next(iter(await session.structs(Site, f"SELECT {_FIELDS} FROM site")), None)
