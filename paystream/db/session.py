"""Statements on one connection, gathered into as few round trips as they allow."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, nullcontext, suppress
from copy import deepcopy
from typing import Any, TypeVar

import msgspec
import psycopg
from psycopg.pq import TransactionStatus
from psycopg.rows import dict_row

from paystream.db.pipeline import BEGIN, COMMIT, ROLLBACK, Pipeline, Statement

T = TypeVar("T")

_OPEN = (TransactionStatus.INTRANS, TransactionStatus.INERROR)


class Session:
    """Runs statements. Parameters are written `%(name)s`."""

    def __init__(
        self, connection: psycopg.AsyncConnection[Any], pipeline: Pipeline | None = None
    ) -> None:
        self._connection = connection
        self._pipeline = pipeline or Pipeline(connection)
        self._unsent: list[Statement] = []

    @asynccontextmanager
    async def savepoint(self) -> AsyncIterator[object]:
        """An exception undoes the block's work, and the transaction goes on."""
        async with self._transaction() if self._lacks_our_settings else nullcontext():
            await self._send()
            async with self._connection.transaction() as savepoint:
                try:
                    yield savepoint
                    await self._send()
                finally:
                    self._unsent.clear()

    async def rows(self, sql: str, **parameters: Any) -> list[dict[str, Any]]:
        if self._lacks_our_settings:
            async with self._transaction():
                return await self.rows(sql, **parameters)
        if parameters:
            self._unsent.append(self._pipeline.bind(sql, parameters))
            return await self._send()
        await self._send()  # this may be several statements, which a pipeline does not take
        cursor = await self._connection.cursor(row_factory=dict_row).execute(sql, prepare=False)
        return await cursor.fetchall() if cursor.rownumber is not None else []

    async def write(self, sql: str, **parameters: Any) -> None:
        """In a transaction it travels with the next statement or the commit, and fails there."""
        if self._lacks_our_settings:
            async with self._transaction():
                return await self.write(sql, **parameters)
        stands_alone = self._stands_alone
        self._unsent.append(self._pipeline.bind(sql, deepcopy(parameters)))
        if stands_alone:
            await self._send()
        return None

    async def value(self, sql: str, **parameters: Any) -> Any:
        """The first column of the first row, or None."""
        rows = await self.rows(sql, **parameters)
        return next(iter(rows[0].values())) if rows else None

    async def structs(self, kind: type[T], sql: str, **parameters: Any) -> list[T]:
        return [msgspec.convert(row, kind) for row in await self.rows(sql, **parameters)]

    @property
    def _stands_alone(self) -> bool:
        return not self._unsent and self._pipeline.is_at_rest

    @property
    def _lacks_our_settings(self) -> bool:
        """Behind a pooler, they hold only inside a transaction."""
        return self._pipeline.opening is not None and self._stands_alone

    @asynccontextmanager
    async def _transaction(self) -> AsyncIterator[None]:
        self._unsent = [BEGIN]
        try:
            yield
            if self._connection.pgconn.transaction_status == TransactionStatus.INERROR:
                # PostgreSQL would answer the COMMIT by rolling back, and report no error.
                raise psycopg.errors.InternalError("the transaction went on after a failure")
            if self._unsent != [BEGIN]:
                self._unsent.append(COMMIT)
                await self._send()
        except Exception:
            self._unsent = []
            if self._connection.pgconn.transaction_status in _OPEN:
                with suppress(psycopg.Error):  # then the connection is closed, to the same end
                    await self._pipeline.run([ROLLBACK])
            raise

    async def _send(self) -> list[dict[str, Any]]:
        statements, self._unsent = self._unsent, []
        return await self._pipeline.run(statements) if statements else []
