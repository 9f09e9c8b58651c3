"""SQLAlchemy's pool, with a check that a connection is alive and may write before it is reused."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from typing import Any

import psycopg
from sqlalchemy import AsyncAdaptedQueuePool, event
from sqlalchemy.exc import DisconnectionError, InvalidatePoolError
from sqlalchemy.pool import ConnectionPoolEntry, PoolProxiedConnection
from sqlalchemy.util import await_, greenlet_spawn

from paystream.db.connection import SilenceError, patience
from paystream.db.errors import NoAnswerError
from paystream.db.pipeline import Pipeline

_WAIT_SECONDS = 30
_TRUSTED_SECONDS = 1.0
_PING_SECONDS = 1
_LIFE_SECONDS = 300  # a new connection learns of a stricter synchronous_commit


class Pool:
    """It connects when asked, so an outage is an error at once, with its cause."""

    def __init__(self, connect: Callable[[], Awaitable[Pipeline]], size: int) -> None:
        def create() -> Any:
            return await_(connect())

        self._pool = AsyncAdaptedQueuePool(
            create, size, max_overflow=-1, reset_on_return=None, recycle=_LIFE_SECONDS
        )
        event.listen(self._pool, "checkout", _check)
        self._failure: psycopg.OperationalError | None = None
        # The pool's own wait can swallow a cancellation on Python 3.11, such as a lease's end.
        self._turns = asyncio.Semaphore(size)
        self._taken: dict[Pipeline, PoolProxiedConnection] = {}

    @property
    def in_use(self) -> int:
        return len(self._taken)

    async def take(self) -> Pipeline:
        earlier_failure = self._failure
        try:
            async with asyncio.timeout(_WAIT_SECONDS if self._turns.locked() else None):
                await self._turns.acquire()
        except TimeoutError:
            raise NoAnswerError("no PostgreSQL connection became free") from None
        try:
            if self._failure and self._failure is not earlier_failure:
                raise self._failure  # or each in the queue would wait out the same silence
            pooled = await greenlet_spawn(self._pool.connect)
        except BaseException as error:
            if isinstance(error, psycopg.OperationalError):
                self._failure = error
            self._turns.release()
            raise
        pipeline = pooled.dbapi_connection
        assert isinstance(pipeline, Pipeline)
        self._taken[pipeline] = pooled
        return pipeline

    def give_back(self, pipeline: Pipeline) -> None:
        pooled = self._taken.pop(pipeline)
        if pipeline.is_at_rest and not _is_read_only(pipeline):
            pooled.info["idle_since"] = time.monotonic()
            pooled.close()
        else:
            pooled.invalidate()  # the server rolls back what was open
        self._turns.release()

    def close(self) -> None:
        self._pool.dispose()


def _check(pipeline: Pipeline, entry: ConnectionPoolEntry, _pooled: object) -> None:
    """A new one passes even if it is read-only: reports may run on a replica."""
    if (idle_since := entry.info.get("idle_since")) is None:
        return
    try:
        for _ in ("the server's last words", "the end of the stream"):
            pipeline.connection.pgconn.consume_input()  # it does not wait
        if time.monotonic() - idle_since > _TRUSTED_SECONDS:
            with patience(pipeline.connection, _PING_SECONDS):
                await_(pipeline.connection.execute("", prepare=False))
    except SilenceError as error:
        raise InvalidatePoolError from error  # the others took the same path
    except psycopg.Error as error:
        raise DisconnectionError from error
    if _is_read_only(pipeline):
        raise DisconnectionError


def _is_read_only(pipeline: Pipeline) -> bool:
    """The server reports both, unasked. After a failover, a new connection may find the primary."""
    said = pipeline.connection.pgconn.parameter_status
    return b"on" in (said(b"in_hot_standby"), said(b"default_transaction_read_only"))
