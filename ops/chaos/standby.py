"""Two PostgreSQL servers, of which one is the other's synchronous standby."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psycopg

from ops.local.postgres import Postgres
from ops.local.process import LOOPBACK
from ops.local.proxy import Proxy


@dataclass
class Pair:
    primary: Postgres
    standby: Postgres
    link: Proxy
    """What the standby replicates through."""

    @property
    def url(self) -> str:
        """With both hosts."""
        first, second = (f"{LOOPBACK}:{it.port}" for it in (self.primary, self.standby))
        return (
            self.primary.url.replace(first, f"{first},{second}") + "?target_session_attrs=primary"
        )

    def promote(self) -> None:
        """The primary has ended. The two change places."""
        if not _ask(self.standby, "SELECT pg_promote()"):
            raise TimeoutError("the standby was not promoted")
        self.primary, self.standby = self.standby, self.primary

    def build_standby(self) -> None:
        """From a new copy, since the old primary may hold commits that nobody else has."""
        self.link.target = self.primary.port
        self.link.mend()
        self.standby.copy_from(self.link.port)
        self.standby.start()
        _ask(self.primary, "ALTER SYSTEM SET synchronous_standby_names = '*'")
        _ask(self.primary, "SELECT pg_reload_conf()")
        in_step = """SELECT true FROM pg_stat_replication
                     WHERE (state, sync_state) = ('streaming', 'sync')"""
        self.standby.server.wait_until(lambda: bool(_ask(self.primary, in_step)))


@contextmanager
def running_pair(folder: Path) -> Iterator[Pair]:
    primary = Postgres(folder / "postgres-1")
    standby = Postgres(folder / "postgres-2", primary.password)
    with ExitStack() as stack:
        pair = Pair(primary, standby, stack.enter_context(Proxy(primary.port)))
        for server in (primary, standby):
            stack.callback(server.server.kill)  # a clean stop waits for the other
        primary.start()
        pair.build_standby()
        yield pair


def _ask(server: Postgres, statement: str) -> Any:
    with psycopg.connect(server.url, autocommit=True) as connection:
        cursor = connection.execute(statement.encode())
        row = cursor.fetchone() if cursor.description else None
        return row and row[0]
