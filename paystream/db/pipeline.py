"""Several statements in one round trip, by psycopg's pipeline mode and prepared statements."""

from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from typing import Any, NamedTuple

import psycopg
from psycopg.errors import PipelineAborted, ReadOnlySqlTransaction
from psycopg.pq import TransactionStatus
from psycopg.rows import dict_row

_MAX_PREPARED = 256


class Statement(NamedTuple):
    """`shape[0]` is the SQL. psycopg chooses the parameters' types and `formats` itself."""

    shape: tuple[bytes, tuple[int, ...]]
    values: Mapping[str, Any] | None = None
    formats: object = None


BEGIN, COMMIT, ROLLBACK = (Statement((sql, ())) for sql in (b"BEGIN", b"COMMIT", b"ROLLBACK"))


class Pipeline:
    """One for each connection. With an `opening`, that is sent in place of each BEGIN."""

    def __init__(
        self, connection: psycopg.AsyncConnection[Any], opening: bytes | None = None
    ) -> None:
        self.connection = connection
        self.opening = opening
        connection.prepared_max = _MAX_PREPARED

    @property
    def is_at_rest(self) -> bool:
        """Sound, and in neither a transaction nor an exchange."""
        wire = self.connection.pgconn
        return wire.transaction_status == TransactionStatus.IDLE and not wire.pipeline_status

    def close(self) -> None:
        self.connection.pgconn.finish()

    def bind(self, sql: str, parameters: Mapping[str, Any]) -> Statement:
        return Statement((sql.encode(), ()), parameters)

    async def run(self, statements: Sequence[Statement]) -> list[dict[str, Any]]:
        """The last one's rows. The first that fails is raised, and the server skips the rest."""
        try:
            if self.opening and statements[0] is BEGIN:
                # By itself: it is several statements, which a pipeline does not take.
                cursor, statements = await self.connection.execute(self.opening), statements[1:]
            async with self.connection.pipeline() if len(statements) > 1 else nullcontext():
                for (sql, _), values, _ in statements:
                    cursor = self.connection.cursor(row_factory=dict_row)
                    await cursor.execute(sql, values, prepare=values is not None)
        except psycopg.Error as error:
            first: BaseException = error
            while isinstance(first, PipelineAborted) and first.__context__:
                first = first.__context__  # a skipped statement can hide the one that failed
            if is_stale_statement(first):
                self.close()  # psycopg would go on using it
            if self.opening and isinstance(first, ReadOnlySqlTransaction):
                self.close()  # in mid-transaction, which makes the pooler drop its backend too
            raise first from None
        if cursor.pgresult is None:  # it may be a COMMIT, so silence must not pass for success
            raise psycopg.OperationalError("the connection is lost")
        return await cursor.fetchall() if cursor.rownumber is not None else []


def is_stale_statement(error: BaseException) -> bool:
    """A migration changed what a prepared statement returns, or someone else dropped it."""
    if isinstance(error, psycopg.errors.FeatureNotSupported):
        return error.diag.source_function == "RevalidateCachedQuery"
    return isinstance(error, psycopg.errors.InvalidSqlStatementName)
