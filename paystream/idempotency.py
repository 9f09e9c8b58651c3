"""Idempotency keys: a repeat of a request gets the first result, and has no second effect."""

from collections.abc import Awaitable, Callable
from typing import Any, NamedTuple

from paystream.db.database import Database, Session, as_json
from paystream.errors import OperatorError, RefusedError
from paystream.ids import stable_id


class Remembered(NamedTuple):
    value: Any
    """As JSON gives it back."""
    refusal: str | None
    is_repeat: bool


async def once(
    database: Database, key: str, request: object, work: Callable[[Session], Awaitable[object]]
) -> Remembered:
    """Do the work and keep its result in one transaction.

    A RefusedError is kept too, so a key refused for lack of funds stays refused after a top-up.
    Any other error leaves the key unused.
    """
    fingerprint = stable_id(request)

    async def attempt(session: Session) -> Remembered:
        # A concurrent request with the same key waits here until the first has committed.
        is_first = await session.value(
            """INSERT INTO idempotency_keys (key, fingerprint) VALUES (%(key)s, %(fingerprint)s)
               ON CONFLICT DO NOTHING RETURNING true""",
            key=key,
            fingerprint=fingerprint,
        )
        if not is_first:
            [row] = await session.rows(
                "SELECT * FROM idempotency_keys WHERE key = %(key)s", key=key
            )
            if row["fingerprint"] != fingerprint:
                raise OperatorError("this Idempotency-Key was used for a different request")
            return Remembered(row["result"], row["refusal"], True)
        value, refusal = None, None
        try:
            async with session.savepoint():
                value = await work(session)
        except RefusedError as error:
            refusal = str(error)
        stored = await session.value(
            """UPDATE idempotency_keys SET result = %(value)s, refusal = %(refusal)s
               WHERE key = %(key)s RETURNING result""",
            key=key,
            value=as_json(value),
            refusal=refusal,
        )
        return Remembered(stored, refusal, False)

    return await database.atomically(attempt)
