"""PostgreSQL: a small pool, short transactions, and statements written as SQL.

A batch travels as one JSON parameter (`as_json`), which `json_to_recordset` turns back into rows.
"""

from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import AbstractAsyncContextManager, asynccontextmanager, contextmanager, suppress
from typing import Any, TypeVar

import msgspec
import psycopg
from psycopg.pq import TransactionStatus
from psycopg.rows import dict_row
from sqlalchemy import URL, event, make_url
from sqlalchemy import exc as sqlalchemy_errors
from sqlalchemy.ext.asyncio import create_async_engine
from sqlalchemy.util import greenlet_spawn

from paystream.errors import SetupError, UnavailableError
from paystream.settings import Settings

T = TypeVar("T")

POOL_SIZE = 4
# Our statements find rows by key. A plan that reads a whole table is cheapest while the table is
# new, and is then kept by the prepared statement as the table grows.
_WHOLE_TABLE_PLANS = ("enable_seqscan", "enable_hashjoin", "enable_mergejoin")
BY_KEY_PLANS = ";".join(f"SET {plan} = off" for plan in _WHOLE_TABLE_PLANS)
CONNECT_ARGUMENTS = {
    "connect_timeout": 5,
    "application_name": "paystream",
    # Without these, a server that vanishes leaves a statement waiting for a quarter of an hour.
    "keepalives_idle": 10,
    "keepalives_interval": 5,
    "tcp_user_timeout": 30_000,
}


class ConflictError(UnavailableError):
    """Another transaction got there first. Doing the work again will see what it did."""


class Session:
    """Runs statements. Parameters are written `%(name)s`."""

    def __init__(self, connection: psycopg.AsyncConnection[Any]) -> None:
        self._cursor = connection.cursor(row_factory=dict_row)

    def savepoint(self) -> AbstractAsyncContextManager[object]:
        """An exception undoes the block's work, and the transaction goes on."""
        return self._cursor.connection.transaction()

    async def rows(self, sql: str, **parameters: Any) -> list[dict[str, Any]]:
        cursor = await self._cursor.execute(sql, parameters or None)
        return await cursor.fetchall() if cursor.rownumber is not None else []

    async def value(self, sql: str, **parameters: Any) -> Any:
        """The first column of the first row, or None."""
        rows = await self.rows(sql, **parameters)
        return next(iter(rows[0].values())) if rows else None

    async def structs(self, kind: type[T], sql: str, **parameters: Any) -> list[T]:
        return [msgspec.convert(row, kind) for row in await self.rows(sql, **parameters)]


class Database:
    def __init__(self, settings: Settings) -> None:
        self._engine = create_async_engine(
            database_url(settings),
            pool_size=POOL_SIZE,
            max_overflow=0,
            hide_parameters=True,
            pool_reset_on_return=None,
            connect_args={**CONNECT_ARGUMENTS, "autocommit": True},
        )
        # A frozen process must not keep its row locks. The outbox waits on Kafka while it has one.
        idle_ms = int((settings.paystream_publish_timeout_seconds + 5) * 1000)

        @event.listens_for(self._engine.sync_engine, "connect")
        def configure(connection: Any, _record: Any) -> None:
            connection.cursor().execute(
                f"SET idle_in_transaction_session_timeout = {idle_ms};"
                "SET timezone = 'UTC'; SET jit = off;"
                f"{BY_KEY_PLANS};"
                "SET default_transaction_isolation = 'read committed'"
            )

    @asynccontextmanager
    async def transaction(self) -> AsyncIterator[Session]:
        async with self._connection() as connection, connection.transaction():
            yield Session(connection)

    @asynccontextmanager
    async def session(self) -> AsyncIterator[Session]:
        """For statements that stand alone. Each commits by itself."""
        async with self._connection() as connection:
            yield Session(connection)

    @asynccontextmanager
    async def report(self) -> AsyncIterator[Session]:
        """One read-only snapshot, in which statements may read whole tables."""
        async with self.transaction() as session:
            await session.rows(
                "SET TRANSACTION ISOLATION LEVEL REPEATABLE READ READ ONLY;"
                + ";".join(f"SET LOCAL {plan} = on" for plan in _WHOLE_TABLE_PLANS)
            )
            yield session

    async def atomically(self, work: Callable[[Session], Awaitable[T]]) -> T:
        """In one transaction, begun again if it collides with another."""
        for _ in range(10):
            with suppress(ConflictError):
                async with self.transaction() as session:
                    return await work(session)
        raise UnavailableError("the transaction collided with others ten times")

    async def check(self) -> None:
        async with self.session() as session:
            await session.value("SELECT 1")

    async def close(self) -> None:
        await self._engine.dispose()

    @asynccontextmanager
    async def _connection(self) -> AsyncIterator[psycopg.AsyncConnection[Any]]:
        """SQLAlchemy keeps the pool. Statements go straight to psycopg, at half the cost."""
        with translated_errors():
            pooled = await self._engine.raw_connection()
            connection: Any = pooled.driver_connection
            try:
                yield connection
            finally:
                if connection.info.transaction_status != TransactionStatus.IDLE:
                    await connection.close()  # broken, or interrupted in mid-statement
                    await greenlet_spawn(pooled.invalidate)
                else:
                    pooled.close()


def database_url(settings: Settings) -> URL:
    try:
        url = make_url(settings.text("DATABASE_URL"))
    except (sqlalchemy_errors.ArgumentError, ValueError):
        url = None
    if url is None or url.drivername.partition("+")[0] not in ("postgres", "postgresql"):
        raise SetupError("DATABASE_URL: expected postgresql://user:password@host:port/database")
    return url.set(drivername="postgresql+psycopg")


def as_json(value: object) -> str:
    return msgspec.json.encode(value).decode()


@contextmanager
def translated_errors() -> Iterator[None]:
    """Tell an outage, which passes, from a fault in the statement or its data."""
    try:
        yield
    except sqlalchemy_errors.TimeoutError:
        raise UnavailableError("no PostgreSQL connection became free") from None
    except (sqlalchemy_errors.DBAPIError, psycopg.Error) as error:
        cause = getattr(error, "orig", error)
        state = getattr(cause, "sqlstate", None) or ""
        if state in ("23505", "40001", "40P01"):
            raise ConflictError(f"two transactions collided ({type(cause).__name__})") from None
        if state in ("42P01", "42703"):
            raise SetupError("the tables are missing or old: run `paystream migrate`") from None
        if state == "42501":
            raise SetupError("the user in DATABASE_URL lacks a privilege") from None
        connection_failed = not state and isinstance(cause, psycopg.OperationalError)
        if connection_failed or state[:2] in ("08", "25", "28", "53", "55", "57", "58"):
            first_line = str(cause).partition("\n")[0]
            raise UnavailableError(
                f"PostgreSQL at DATABASE_URL is unavailable: {first_line}"
            ) from None
        raise
