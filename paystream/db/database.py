"""PostgreSQL: a small pool, short transactions, and statements written as SQL.

A batch travels as one JSON parameter (`as_json`), which `json_to_recordset` turns back into rows.
"""

import asyncio
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from typing import TypeVar

import msgspec

from paystream.db.address import CONNECT_ARGUMENTS as CONNECT_ARGUMENTS
from paystream.db.address import address_of
from paystream.db.address import database_url as database_url
from paystream.db.connection import Connection, as_sql, connect, patience
from paystream.db.errors import ConflictError as ConflictError
from paystream.db.errors import NoAnswerError
from paystream.db.errors import translated_errors as translated_errors
from paystream.db.needs import REPORT_PATIENCE, WHOLE_TABLE_PLANS, Server, choices_for_a_report
from paystream.db.pipeline import Pipeline
from paystream.db.pool import Pool
from paystream.db.session import Session as Session
from paystream.errors import UnavailableError
from paystream.settings import Settings

T = TypeVar("T")

POOL_SIZE = 4
BY_KEY_PLANS = as_sql(dict.fromkeys(WHOLE_TABLE_PLANS, "off"), "SESSION")
_STUCK_AFTER_DEADLINES = 3


class Database:
    """Hold a session only around statements, never around an outside call: there are four."""

    def __init__(self, settings: Settings) -> None:
        self._address = address_of(settings)
        self._pool = Pool(self._connect, POOL_SIZE)
        self._seconds = settings.database_timeout_seconds
        # A frozen process must not keep its row locks. The outbox waits on Kafka while it has one.
        self._idle_seconds = settings.paystream_publish_timeout_seconds + 5
        self.server: Server | None = None
        """As the newest connection found it."""
        self._heard_at = 0.0
        self._silent_since: float | None = None

    @property
    def connections_in_use(self) -> int:
        return self._pool.in_use

    @asynccontextmanager
    async def transaction(self) -> AsyncIterator[Session]:
        """It begins with its first statement, and costs no round trip if it has none."""
        async with self.session() as session, session._transaction():
            yield session

    @asynccontextmanager
    async def session(self) -> AsyncIterator[Session]:
        """For statements that stand alone. Each commits by itself."""
        began, is_heard = time.monotonic(), True
        try:
            with translated_errors():
                pipeline = await self._pool.take()
                try:
                    yield Session(pipeline.connection, pipeline)
                finally:
                    self._pool.give_back(pipeline)
        except NoAnswerError:
            is_heard = False
            self._silent_since = self._silent_since or max(began, self._heard_at)
            raise
        except asyncio.CancelledError:
            is_heard = False
            raise
        finally:
            if is_heard:
                self._heard_at, self._silent_since = time.monotonic(), None

    @asynccontextmanager
    async def report(self) -> AsyncIterator[Session]:
        """One read-only snapshot, in which statements may read whole tables, and take long."""
        async with self.transaction() as session:
            await session.rows(
                "SET TRANSACTION ISOLATION LEVEL REPEATABLE READ READ ONLY;"
                + as_sql(choices_for_a_report(self._seconds))
            )
            with patience(session._connection, self._seconds * REPORT_PATIENCE):
                yield session

    async def atomically(self, work: Callable[[Session], Awaitable[T]]) -> T:
        """In one transaction, begun again if it collides with another."""
        for _ in range(10):
            with suppress(ConflictError):
                async with self.transaction() as session:
                    return await work(session)
        raise UnavailableError("the transaction collided with others ten times")

    async def check(self) -> None:
        """That it answers, and takes writes."""
        async with self.session() as session:
            if await session.value("SHOW transaction_read_only") == "on":
                raise UnavailableError("PostgreSQL at DATABASE_URL is read-only")

    def raise_if_stuck(self) -> None:
        """A refusal is an outage, which a restart cannot mend. Silence may be this host's own."""
        silence = time.monotonic() - self._silent_since if self._silent_since else 0
        if silence > self._seconds * _STUCK_AFTER_DEADLINES:
            raise UnavailableError(
                f"PostgreSQL has neither answered nor refused for {silence:.0f} s"
            )

    async def close(self) -> None:
        self._pool.close()

    async def open_connection(self) -> Connection:
        """Outside the pool. The caller closes it."""
        connection = await connect(self._address, self._seconds, self._idle_seconds)
        self.server = connection.server
        return connection

    async def _connect(self) -> Pipeline:
        connection = await self.open_connection()
        return Pipeline(connection, connection.opening)


def as_json(value: object) -> str:
    return msgspec.json.encode(value).decode()
