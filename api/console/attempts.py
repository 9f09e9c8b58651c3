"""The limit on failed sign-ins. They are counted in PostgreSQL, so it holds across API processes.

A browser that has signed in before has a count of its own, which no stranger can spend.
"""

import hmac
import secrets
from collections.abc import Mapping
from hashlib import sha256
from ipaddress import IPv6Address, IPv6Network, ip_address

from fastapi import Request

from paystream.db.database import Session
from paystream.effects.store import lock_entities

WINDOW_SECONDS = 60
FOR_A_NAME = 10
FOR_AN_ADDRESS = 30
FOR_ALL_STRANGERS = 100

Counters = Mapping[bytes, int]
"""Each with the failures that it allows within the window."""

_WAIT = f"""
    SELECT ceil(extract(epoch FROM max(last.at) - now()) + {WINDOW_SECONDS})::int
    FROM unnest(%(counters)s::bytea[], %(limits)s::int[]) AS c(counter, most), LATERAL (
        SELECT at FROM sign_in_failures f WHERE f.counter = c.counter
        ORDER BY at DESC OFFSET c.most - 1 LIMIT 1) last
"""
_COUNT = f"""
    WITH old AS (DELETE FROM sign_in_failures WHERE at < now() - interval '{WINDOW_SECONDS} s')
    INSERT INTO sign_in_failures (counter) SELECT unnest(%(counters)s::bytea[])
"""


def counters_of(name: str, source: str, known_browser: str | None) -> Counters:
    limits = {
        f"name {source} {name}": FOR_A_NAME,
        f"address {source}": FOR_AN_ADDRESS,
        "strangers": FOR_ALL_STRANGERS,
    }
    if known_browser:
        limits = {f"browser {known_browser}": FOR_A_NAME}
    return {sha256(counter.encode()).digest(): most for counter, most in limits.items()}


async def seconds_to_wait(session: Session, counters: Counters) -> int:
    """0 if it may try. Others wait for this transaction, so guesses sent at once are counted."""
    await lock_entities(session, ["sign-in"])
    wait = await session.value(_WAIT, counters=list(counters), limits=list(counters.values()))
    return min(max(wait or 0, 0), WINDOW_SECONDS)


async def count_failure(session: Session, counters: Counters) -> None:
    await session.write(_COUNT, counters=list(counters))


def source_of(request: Request) -> str:
    """From a private address, which may be a proxy, it is the client that the proxy saw."""
    peer = request.client.host if request.client else ""
    claimed = ",".join(request.headers.getlist("x-forwarded-for")).rpartition(",")[2].strip()
    try:
        address = ip_address(peer)
        address = ip_address(claimed) if claimed and address.is_private else address
    except ValueError:
        return peer
    if isinstance(address, IPv6Address):  # one subscriber has a whole /64
        return str(address.ipv4_mapped or IPv6Network((int(address), 64), strict=False))
    return str(address)


def new_mark(secret: str) -> str:
    """For a browser that has just given this secret."""
    return _mark(secrets.token_hex(16), secret)


def is_known(mark: str | None, secret: str | None) -> bool:
    if not (mark and secret):
        return False
    return hmac.compare_digest(mark.encode(), _mark(mark.partition(".")[0], secret).encode())


def _mark(nonce: str, secret: str) -> str:
    return f"{nonce}.{hmac.digest(secret.encode(), f'known {nonce}'.encode(), 'sha256').hex()}"
