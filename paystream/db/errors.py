"""Telling an outage, which passes, from a fault in the deployment, a statement or its data."""

from collections.abc import Iterator
from contextlib import contextmanager

import psycopg
from sqlalchemy.exc import DBAPIError

from paystream.db.connection import SilenceError
from paystream.db.pipeline import is_stale_statement
from paystream.errors import SetupError, UnavailableError

_OUTAGES = ("08", "25", "28", "53", "55", "57", "58")


class ConflictError(UnavailableError):
    """Another transaction got there first. Doing the work again will see what it did."""


class NoAnswerError(UnavailableError):
    """The server neither answered nor refused."""


@contextmanager
def translated_errors() -> Iterator[None]:
    try:
        yield
    except (DBAPIError, psycopg.Error) as error:
        cause = getattr(error, "orig", error)
        state = getattr(cause, "sqlstate", None) or ""
        if state in ("23505", "40001", "40P01") or is_stale_statement(cause):
            raise ConflictError(f"two transactions collided ({type(cause).__name__})") from None
        if state in ("42P01", "42703"):
            raise SetupError("the tables are missing or old: run `paystream migrate`") from None
        first_line = str(cause).partition("\n")[0]
        if state == "42501":
            raise SetupError(f"the user in DATABASE_URL lacks a privilege: {first_line}") from None
        if state == "57014":
            first_line += "; DATABASE_TIMEOUT_SECONDS is our limit"
        connection_failed = not state and isinstance(cause, psycopg.OperationalError)
        if connection_failed or state[:2] in _OUTAGES:
            is_silent = isinstance(cause, SilenceError | psycopg.errors.ConnectionTimeout)
            kind = NoAnswerError if is_silent else UnavailableError
            raise kind(f"PostgreSQL at DATABASE_URL is unavailable: {first_line}") from None
        raise
