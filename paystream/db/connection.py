"""One connection: opened with our settings, and hung up when the server falls silent.

Behind a pooler, each transaction may run on another backend that other clients share. There we
prepare nothing, and give our settings anew in each transaction, with which they end.
"""

import asyncio
import os
import re
import socket
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

import psycopg
from psycopg import sql
from psycopg.errors import Diagnostic

from paystream.db.address import Address
from paystream.db.needs import Server, choices_for, reasons_to_refuse
from paystream.errors import SetupError

# So that the server's own limit comes first, and names the cause.
_GRACE_SECONDS = 2
_LOOK = """SELECT pg_backend_pid(), current_setting('synchronous_commit'),
                  current_setting('session_replication_role') <> 'replica'"""
_NAME_IN_A_LIST = re.compile(r'"((?:[^"]|"")+)"|([^\s,]+)')


class SilenceError(psycopg.OperationalError):
    """What was sent may or may not have been done."""


class Connection(psycopg.AsyncConnection[Any]):
    server: Server
    patience: float
    """The seconds that a statement may take."""
    opening: bytes | None = None
    """Behind a pooler, what begins a transaction."""
    _is_hung_up = False
    _is_unconfirmed = False

    async def wait(self, *arguments: Any, **options: Any) -> Any:
        """Every exchange passes through here."""
        seconds = self.patience + _GRACE_SECONDS
        deadline = asyncio.get_running_loop().call_later(seconds, self._hang_up)
        try:
            result = await super().wait(*arguments, **options)
        except psycopg.OperationalError:
            if self._is_hung_up:
                raise SilenceError(f"it did not answer within {seconds:g} s") from None
            raise
        finally:
            deadline.cancel()
        if self._is_unconfirmed:
            self._is_unconfirmed = False
            raise psycopg.OperationalError("a commit was not confirmed by the synchronous standby")
        return result

    def _hang_up(self) -> None:
        """A request to cancel would take the same dead path, or pass an unconfirmed commit."""
        self._is_hung_up = True
        with suppress(OSError, psycopg.Error), socket.socket(fileno=os.dup(self.fileno())) as wire:
            wire.shutdown(socket.SHUT_RDWR)

    def _hear(self, notice: Diagnostic) -> None:
        self._is_unconfirmed |= notice.source_function == "SyncRepWaitForLSN"


async def connect(address: Address, statement_seconds: float, idle_seconds: float) -> Connection:
    connection = await Connection.connect(autocommit=True, **address.arguments)
    connection.patience = statement_seconds
    connection.add_notice_handler(connection._hear)
    try:
        server = connection.server = await _look_at(connection, address)
        if reasons := "; ".join(reasons_to_refuse(server)):
            raise SetupError(f"PostgreSQL at DATABASE_URL cannot be used: {reasons}")
        choices = choices_for(server, statement_seconds, idle_seconds)
        scope = "LOCAL" if server.is_pooler else "SESSION"
        ours = f"{as_sql(choices, scope)}; SET {scope} search_path TO {_path(address)}".encode()
        if server.is_pooler:
            connection.prepare_threshold = None
            connection.opening = b"BEGIN ISOLATION LEVEL READ COMMITTED;" + ours
        else:
            await connection.execute(ours)
    except BaseException:
        await connection.close()
        raise
    return connection


@contextmanager
def patience(connection: psycopg.AsyncConnection[Any], seconds: float) -> Iterator[None]:
    """Another deadline on our side, for the block."""
    if not isinstance(connection, Connection):
        yield
        return
    usual, connection.patience = connection.patience, seconds
    try:
        yield
    finally:
        connection.patience = usual


def as_sql(choices: Mapping[str, str], scope: str = "LOCAL") -> str:
    return ";".join(f"SET {scope} {name} = '{value}'" for name, value in choices.items())


async def _look_at(connection: Connection, address: Address) -> Server:
    [(backend, level, runs_triggers)] = await (await connection.execute(_LOOK)).fetchall()
    return Server(
        version=connection.info.server_version // 10_000,
        encoding=connection.info.parameter_status("server_encoding") or "UTF8",
        synchronous_commit=level,
        runs_triggers=runs_triggers,
        # A pooler greets its clients with process ids of its own making.
        is_pooler=address.is_pooler or backend != connection.info.backend_pid,
    )


def _path(address: Address) -> str:
    names = _NAME_IN_A_LIST.findall(address.search_path or "")
    schemas = [sql.Identifier(quoted.replace('""', '"') or bare.lower()) for quoted, bare in names]
    return sql.SQL(",").join(schemas).as_string() or "DEFAULT"
