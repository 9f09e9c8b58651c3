"""Gateways' access tokens, shared by all workers: at M-Pesa, each new token cancels the last."""

import asyncio
import time
from collections import defaultdict
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any

from paystream.db.database import Database
from paystream.errors import CallError, UnavailableError
from paystream.shop.gateway import Account
from paystream.vault import Vault

_RENEWAL_SECONDS = 15
_READ = """
    SELECT sealed, extract(epoch FROM expires_at - now())::float8 AS seconds_left,
           renewing_until > now() AS is_renewing
    FROM access_tokens WHERE name = %(name)s
"""
_CLAIM = """
    INSERT INTO access_tokens AS t (name, renewing_until)
    VALUES (%(name)s, now() + make_interval(secs => %(seconds)s))
    ON CONFLICT (name) DO UPDATE SET renewing_until = excluded.renewing_until
    WHERE t.sealed IS NOT DISTINCT FROM %(seen)s AND coalesce(t.renewing_until < now(), true)
    RETURNING true
"""
_STORE = """
    UPDATE access_tokens
    SET sealed = %(sealed)s, expires_at = now() + make_interval(secs => %(seconds)s),
        renewing_until = NULL
    WHERE name = %(name)s
"""

Fetch = Callable[[], Awaitable[tuple[str, float]]]


class SharedTokens:
    def __init__(self, database: Database, vault: Callable[[], Vault]) -> None:
        self._database = database
        self._vault = vault
        self._cached: dict[str, tuple[str, float]] = {}
        self._turns: defaultdict[str, asyncio.Lock] = defaultdict(asyncio.Lock)

    async def get(self, account: Account, fetch: Fetch, stale: str | None = None) -> str:
        """Raises only UnavailableError: without a token, the call itself was never sent."""
        try:
            async with asyncio.timeout(_RENEWAL_SECONDS), self._turns[account.key]:
                while True:
                    token, good_until = self._cached.get(account.key, ("", 0.0))
                    if token != stale and time.monotonic() < good_until:
                        return token
                    await self._refresh(account, fetch, stale)
        except (CallError, TimeoutError) as error:
            reason = f"no access token for {account.name}: {error or 'too slow'}"
            raise UnavailableError(reason) from None

    async def _refresh(self, account: Account, fetch: Fetch, stale: str | None) -> None:
        """Take the shared token; or renew it, if no other worker is doing so."""
        async with self._database.session() as session:
            [row] = await session.rows(_READ, name=account.key) or [{"sealed": None}]
            if self._take(account, row, stale):
                return
            seen = row["sealed"]
            is_ours = await session.value(
                _CLAIM, name=account.key, seen=seen, seconds=_RENEWAL_SECONDS
            )
        if not is_ours:
            await asyncio.sleep(0.05)
            return
        sealed, seconds = None, 0.0
        try:
            token, seconds = await fetch()
            if token == stale:
                raise UnavailableError(f"{account.name} refuses the token that it issues")
            sealed = self._vault().seal(token.encode())
        finally:
            async with self._database.session() as session:
                await session.rows(_STORE, name=account.key, sealed=sealed, seconds=seconds * 0.8)

    def _take(self, account: Account, row: dict[str, Any], stale: str | None) -> bool:
        if row["sealed"] and row["seconds_left"] > 0:
            with suppress(UnavailableError):  # sealed with a key that has been dropped
                if (token := self._vault().open(row["sealed"]).decode()) != stale:
                    self._cached[account.key] = token, time.monotonic() + row["seconds_left"]
                    return True
        return False


class BorrowedTokens(SharedTokens):
    """For a command that must not write. It gets its own token only while the workers have none."""

    async def _refresh(self, account: Account, fetch: Fetch, stale: str | None) -> None:
        async with self._database.report() as session:
            [row] = await session.rows(_READ, name=account.key) or [{"sealed": None}]
        if self._take(account, row, stale):
            return
        if row.get("is_renewing"):
            await asyncio.sleep(0.05)
            return
        token, seconds = await fetch()
        if token == stale:
            raise UnavailableError(f"{account.name} refuses the token that it issues")
        self._cached[account.key] = token, time.monotonic() + seconds * 0.8
