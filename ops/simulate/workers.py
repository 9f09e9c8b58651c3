"""Histories shared out among processes, each with a schema of its own on one server."""

import gc
import os
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, contextmanager
from multiprocessing import get_context
from multiprocessing.util import Finalize
from pathlib import Path
from tempfile import TemporaryDirectory

import psycopg

from ops.local.postgres import Postgres
from ops.simulate.database import scratch_schema
from ops.simulate.outcome import History
from ops.simulate.report import Tally
from ops.simulate.world import Workshop

_workshop: Workshop


@contextmanager
def postgres_server() -> Iterator[dict[str, str]]:
    """The one in DATABASE_URL, else a throwaway one."""
    if url := os.environ.get("DATABASE_URL"):
        yield {"DATABASE_URL": url}
        return
    with TemporaryDirectory(prefix="paystream-simulate-") as folder, ExitStack() as stack:
        postgres = Postgres(Path(folder))
        stack.callback(postgres.stop)
        postgres.start()
        with psycopg.connect(postgres.url, autocommit=True) as connection:
            connection.execute("ALTER SYSTEM SET fsync = off")
            connection.execute("SELECT pg_reload_conf()")
        yield {"DATABASE_URL": postgres.url}


@contextmanager
def open_workshop(server: Mapping[str, str]) -> Iterator[Workshop]:
    with scratch_schema(server) as schema, TemporaryDirectory(prefix="paystream-") as folder:
        yield Workshop(schema, Path(folder))


def play_all(
    workshop: Workshop, server: Mapping[str, str], histories: Sequence[History], workers: int
) -> Iterator[Tally]:
    """In the order given, whatever the number of workers."""
    if min(workers, len(histories)) == 1:
        yield from (Tally.of(history, workshop.play(history)) for history in histories)
        return
    pool = ProcessPoolExecutor(workers, get_context("spawn"), _start_worker, (server,))
    try:
        yield from pool.map(_play, histories)
    finally:
        pool.shutdown(cancel_futures=True)


def _start_worker(server: Mapping[str, str]) -> None:
    global _workshop
    gc.set_threshold(50_000)
    stack = ExitStack()
    _workshop = stack.enter_context(open_workshop(server))
    Finalize(None, stack.close, exitpriority=0)


def _play(history: History) -> Tally:
    return Tally.of(history, _workshop.play(history))
