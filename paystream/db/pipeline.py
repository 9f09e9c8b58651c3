"""Several statements in one round trip, through libpq's pipeline mode as psycopg exposes it.

psycopg's own `pipeline()` flushes each statement, and measured slower than no pipeline at all.
"""

import re
from collections.abc import Mapping, Sequence
from functools import lru_cache
from itertools import count
from typing import Any, NamedTuple

import psycopg
from psycopg.abc import Buffer, PQGen
from psycopg.adapt import PyFormat, Transformer
from psycopg.errors import error_from_result
from psycopg.pq import ConnStatus, ExecStatus, Format, TransactionStatus
from psycopg.pq.abc import PGresult
from psycopg.waiting import Ready, Wait

_MAX_PREPARED = 256
_PLACEHOLDER = re.compile(r"%\((\w+)\)s|%%")

_numbers = count()

_Shape = tuple[bytes, tuple[int, ...]]
"""A statement's text and its parameters' types."""


class Statement(NamedTuple):
    shape: _Shape
    values: Sequence[Buffer | None] = ()
    formats: Sequence[Format] | None = None


class Pipeline:
    """One for each connection: it remembers which statements the server has prepared."""

    def __init__(self, connection: psycopg.AsyncConnection[Any]) -> None:
        self.connection = connection
        self._adapter = Transformer(connection)
        self._prepared: dict[_Shape, bytes] = {}

    @property
    def is_at_rest(self) -> bool:
        """Sound, and in neither a transaction nor an exchange."""
        wire = self.connection.pgconn
        return wire.transaction_status == TransactionStatus.IDLE and not wire.pipeline_status

    def close(self) -> None:
        self.connection.pgconn.finish()

    def bind(self, sql: str, parameters: Mapping[str, Any]) -> Statement:
        text, names = _numbered(sql)
        adapter = self._adapter
        values = adapter.dump_sequence([parameters[n] for n in names], [PyFormat.AUTO] * len(names))
        return Statement((text, adapter.types or ()), values, adapter.formats)

    async def run(self, statements: Sequence[Statement]) -> list[dict[str, Any]]:
        """The last one's rows. The first that fails is raised, and the server skips the rest."""
        async with self.connection.lock:
            last = await self.connection.wait(self._exchange(statements))
        if not last.ntuples:
            return []
        names = [(last.fname(column) or b"").decode() for column in range(last.nfields)]
        self._adapter.set_pgresult(last)
        rows = self._adapter.load_rows(0, last.ntuples, tuple)
        self._adapter.set_pgresult(None)
        return [dict(zip(names, row, strict=True)) for row in rows]

    def _exchange(self, statements: Sequence[Statement]) -> PQGen[PGresult]:
        wire = self.connection.pgconn
        wire.enter_pipeline_mode()
        commands = self._send(statements)
        wire.pipeline_sync()
        results = yield from self._receive()
        wire.exit_pipeline_mode()
        # Outside a transaction the sync commits, and its failure is one result more.
        for prepares, result in zip([*commands, {}], results, strict=False):
            if result.status == ExecStatus.FATAL_ERROR:
                error = error_from_result(result)
                if is_stale_statement(error):
                    self._prepared.clear()
                raise error
            self._prepared |= prepares
        return results[-1]

    def _send(self, statements: Sequence[Statement]) -> list[dict[_Shape, bytes]]:
        """For each command sent, the name that is prepared once it has succeeded."""
        wire = self.connection.pgconn
        commands: list[dict[_Shape, bytes]] = []
        for shape, values, formats in statements:
            name = self._prepared.get(shape)
            if name is None:
                has_room = len(self._prepared) < _MAX_PREPARED
                name = b"paystream_%d" % next(_numbers) if has_room else b""
                wire.send_prepare(name, *shape)
                commands.append({shape: name} if has_room else {})
            wire.send_query_prepared(name, values, formats)
            commands.append({})
        return commands

    def _receive(self) -> PQGen[list[PGresult]]:
        wire = self.connection.pgconn
        while wire.flush():
            if (yield Wait.RW) & Ready.R:  # or the server could wait for us while we wait for it
                wire.consume_input()
        results: list[PGresult] = []
        while wire.status == ConnStatus.OK:
            if wire.is_busy():
                yield Wait.R
                wire.consume_input()
            elif result := wire.get_result():
                if result.status == ExecStatus.PIPELINE_SYNC:
                    return results
                results.append(result)
        raise psycopg.OperationalError("the connection is lost")


def is_stale_statement(error: BaseException) -> bool:
    """A migration changed what a prepared statement returns, or someone else dropped it."""
    if isinstance(error, psycopg.errors.FeatureNotSupported):
        return error.diag.source_function == "RevalidateCachedQuery"
    return isinstance(error, psycopg.errors.InvalidSqlStatementName)


@lru_cache(maxsize=4 * _MAX_PREPARED)
def _numbered(sql: str) -> tuple[bytes, tuple[str, ...]]:
    """`%(name)s` becomes `$1`, and `%%` a percent sign."""
    numbers: dict[str, int] = {}

    def replacement(match: re.Match[str]) -> str:
        return f"${numbers.setdefault(match[1], len(numbers) + 1)}" if match[1] else "%"

    return _PLACEHOLDER.sub(replacement, sql).encode(), tuple(numbers)
