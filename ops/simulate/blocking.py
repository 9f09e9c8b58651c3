"""A PostgreSQL connection that blocks instead of yielding to the event loop.

The order of tasks then never depends on how fast the server is.
"""

from collections.abc import Sequence
from typing import Any

import psycopg
from psycopg import errors, pq, waiting
from psycopg._queries import PostgresQuery
from psycopg.adapt import Transformer

from paystream.db.pipeline import Pipeline, Statement


class _BlockingConnection(psycopg.AsyncConnection[Any]):
    unsent_setting = b""

    def cursor(self, *arguments: Any, **options: Any) -> Any:
        if self.unsent_setting:
            _checked(self.pgconn.exec_(self.unsent_setting))
            self.unsent_setting = b""
        return super().cursor(*arguments, **options)

    async def wait(self, gen: Any, interval: float = 1.0, timeout: float | None = None) -> Any:
        return waiting.wait(gen, self.pgconn.socket, interval=interval)


class BlockingPipeline(Pipeline):
    """Straight on libpq: psycopg's cursors would be a quarter of the simulator's Python time."""

    def __init__(self, url: str) -> None:
        self._connection = _BlockingConnection(pq.PGconn.connect(url.encode()))
        super().__init__(self._connection)
        self._wire = self.connection.pgconn
        self._prepared: dict[tuple[bytes, tuple[int, ...]], bytes] = {}
        self._transformer = Transformer(self.connection)

    def execute(self, sql: str) -> None:
        _checked(self._wire.exec_(sql.encode()))

    def set_first(self, name: str, value: object) -> None:
        """It travels with the next statement."""
        self._connection.unsent_setting = f"SET {name} = '{value}'".encode()

    async def run(self, statements: Sequence[Statement]) -> list[dict[str, Any]]:
        wire, bound = self._wire, [self._bound(statement) for statement in statements]
        setting, self._connection.unsent_setting = self._connection.unsent_setting, b""
        wire.enter_pipeline_mode()
        if setting:
            wire.send_query_params(setting, None)
        for name, query in bound:
            wire.send_query_prepared(name, query.params, query.formats)
        wire.pipeline_sync()
        results = []
        for _ in range(bool(setting) + len(bound)):
            results.append(wire.get_result())
            wire.get_result()  # the end of that statement's results
        wire.get_result()  # the sync
        wire.exit_pipeline_mode()
        return self._rows([_checked(result) for result in results][-1])

    def _bound(self, statement: Statement) -> tuple[bytes, PostgresQuery]:
        query = PostgresQuery(self._transformer)
        query.convert(statement.shape[0], statement.values)
        if (name := self._prepared.get(shape := (query.query, query.types))) is None:
            name = b"simulated_%d" % len(self._prepared)
            _checked(self._wire.prepare(name, *shape))
            self._prepared[shape] = name
        return name, query

    def _rows(self, result: pq.abc.PGresult) -> list[dict[str, Any]]:
        if not result.ntuples:
            return []
        names = [(result.fname(column) or b"").decode() for column in range(result.nfields)]
        self._transformer.set_pgresult(result)
        rows = self._transformer.load_rows(0, result.ntuples, tuple)
        return [dict(zip(names, row, strict=True)) for row in rows]


def _checked(result: pq.abc.PGresult | None) -> pq.abc.PGresult:
    if result is None:
        raise psycopg.OperationalError("the connection is lost")
    if result.status == pq.ExecStatus.FATAL_ERROR:
        raise errors.error_from_result(result)
    return result
