"""Who is signed in. Sessions are rows, so that every API process knows them and can end them."""

import hmac
import secrets
from dataclasses import dataclass
from hashlib import sha256

from paystream.db.database import Session
from paystream.effects.book import Entry
from paystream.effects.model import Decision, SignedIn
from paystream.effects.store import add_journal_entries
from paystream.settings import Settings

LIFETIME_SECONDS = 12 * 3600


@dataclass(frozen=True)
class Visitor:
    name: str
    """A `SignedIn` if the secret was theirs alone."""
    token: str
    notice: str | None = None


def form_token(cookie: str) -> str:
    """Another site can make a browser send the cookie, but cannot work this out from it."""
    return hmac.digest(cookie.encode(), b"form", "sha256").hex()


async def sign_in(session: Session, settings: Settings, name: str, secret: str) -> str | None:
    """A new session's token, if the secret is right."""
    expected = secret_of(settings, name)
    if expected is None or not hmac.compare_digest(expected.encode(), secret.encode()):
        return None
    who, token = Decision(_as_proved(settings, name), "console"), secrets.token_urlsafe(32)
    await session.rows("DELETE FROM console_sessions WHERE expires_at < now()")
    await session.rows(
        """INSERT INTO console_sessions (token_hash, actor, proof, expires_at)
           VALUES (%(hash)s, %(name)s, %(proof)s, now() + make_interval(secs => %(seconds)s))""",
        hash=_hash(token),
        name=name,
        proof=_proof(token, expected),
        seconds=LIFETIME_SECONDS,
    )
    await add_journal_entries(session, [Entry("console", "console", "signed in", None, who.actor)])
    return token


async def visitor_with(session: Session, settings: Settings, token: str) -> Visitor | None:
    sql = "SELECT * FROM console_sessions WHERE token_hash = %(hash)s AND expires_at > now()"
    for row in await session.rows(sql, hash=_hash(token)):
        secret = secret_of(settings, row["actor"])
        if secret and hmac.compare_digest(_proof(token, secret), row["proof"]):
            return Visitor(_as_proved(settings, row["actor"]), token, row["notice"])
    return None


async def set_notice(session: Session, visitor: Visitor, notice: str | None) -> None:
    sql = "UPDATE console_sessions SET notice = %(notice)s WHERE token_hash = %(hash)s"
    await session.rows(sql, notice=notice, hash=_hash(visitor.token))


async def sign_out(session: Session, visitor: Visitor) -> None:
    sql = "DELETE FROM console_sessions WHERE token_hash = %(hash)s"
    await session.rows(sql, hash=_hash(visitor.token))


def secret_of(settings: Settings, name: str) -> str | None:
    """With no list of users, the API token admits any name."""
    return users.get(name) if (users := _users(settings)) else _api_token(settings)


def _as_proved(settings: Settings, name: str) -> str:
    """A secret that others have too says nothing of who gave it."""
    users = _users(settings)
    is_own = name in users and [*users.values(), _api_token(settings)].count(users[name]) == 1
    return SignedIn(name) if is_own else name


def _users(settings: Settings) -> dict[str, str]:
    users = settings.paystream_console_users
    pairs = (it.partition(":") for it in users.get_secret_value().split(",")) if users else ()
    return {user.strip(): secret.strip() for user, _, secret in pairs}


def _api_token(settings: Settings) -> str | None:
    token = settings.paystream_api_token
    return token.get_secret_value() if token else None


def _hash(token: str) -> bytes:
    return sha256(token.encode()).digest()


def _proof(token: str, secret: str) -> bytes:
    return hmac.digest(token.encode(), secret.encode(), "sha256")
