"""Outside HTTP calls that keep "never sent" apart from "sent, and no answer"."""

import asyncio
import re
import time
from base64 import b64encode
from collections.abc import Mapping
from email.utils import parsedate_to_datetime
from functools import cache

import aiohttp
import httpx
from yarl import URL

from paystream.errors import NoReplyError, NotSentError
from paystream.reply import Reply

MAX_REPLY_BYTES = 64 << 20

# A server that closes an idle connection just as we reuse it leaves an unknown outcome.
# Common servers wait at least five seconds.
_KEEP_ALIVE_SECONDS = 2.0
_NEVER_CONNECTED = (aiohttp.ClientConnectorError, aiohttp.ConnectionTimeoutError)
_PLAIN_URL = re.compile(r"https?://[a-z0-9.-]+(:(?!80/|443/)[1-9][0-9]*)?(/[\w-]+)+", re.ASCII)


def basic_auth(username: str, password: str) -> dict[str, str]:
    return {"Authorization": "Basic " + b64encode(f"{username}:{password}".encode()).decode()}


_tls_context = cache(httpx.create_ssl_context)  # loading the roots takes longer than most calls


class HttpClient:
    """On aiohttp's connections: httpx's own pool is slow at 64 calls at once."""

    def __init__(self, timeout: float, headers: Mapping[str, str] | None = None) -> None:
        self._timeout = timeout
        self._headers = {"User-Agent": "paystream", "Accept": "application/json", **(headers or {})}
        self._wire = Wire(min(timeout / 2, 10))

    async def send(
        self,
        method: str,
        url: str,
        body: bytes | None = None,
        headers: Mapping[str, str] | None = None,
    ) -> Reply:
        """One request, with no retry and no redirect. A body is JSON unless a header says not."""
        content_type = {"Content-Type": "application/json"} if body else {}
        address, headers = _address(url), {**self._headers, **content_type, **(headers or {})}
        try:
            async with asyncio.timeout(self._timeout):
                status, answer, retry_after = await self._wire.exchange(
                    method, address, headers, body
                )
        except _NEVER_CONNECTED as error:
            raise NotSentError(f"could not connect ({type(error).__name__})") from None
        except TimeoutError:
            raise NoReplyError(f"no answer within {self._timeout:g} s") from None
        except (aiohttp.ClientError, OSError) as error:
            raise NoReplyError(f"the connection broke ({type(error).__name__})") from None
        return Reply(status, answer, _seconds(retry_after) if status >= 400 else None)

    async def close(self) -> None:
        await self._wire.close()


class Wire:
    """Moves the bytes, and lets aiohttp's errors out. The client says what they mean."""

    def __init__(self, connect_seconds: float) -> None:
        self._timeout = aiohttp.ClientTimeout(connect=connect_seconds)
        self._tls = _tls_context()
        self._session: aiohttp.ClientSession | None = None

    async def exchange(
        self, method: str, url: URL, headers: Mapping[str, str], body: bytes | None
    ) -> tuple[int, bytes, str | None]:
        """The status, the body and any Retry-After."""
        self._session = self._session or aiohttp.ClientSession(  # it needs a running loop
            connector=aiohttp.TCPConnector(limit=0, keepalive_timeout=_KEEP_ALIVE_SECONDS),
            cookie_jar=aiohttp.DummyCookieJar(),
            skip_auto_headers=("Accept-Encoding", "Content-Type"),
            timeout=self._timeout,
        )
        async with self._session.request(
            method, url, headers=headers, data=body or None, allow_redirects=False, ssl=self._tls
        ) as response:
            answer = bytearray()
            while chunk := await response.content.readany():
                answer += chunk
                if len(answer) > MAX_REPLY_BYTES:
                    raise NoReplyError(f"the answer is over {MAX_REPLY_BYTES >> 20} MiB")
            return response.status, bytes(answer), response.headers.get("Retry-After")

    async def close(self) -> None:
        if self._session:
            await self._session.close()


def _address(url: str) -> URL:
    """As httpx reads it. yarl would rewrite escapes that a provider's ids rely on."""
    return URL(url if _PLAIN_URL.fullmatch(url) else str(httpx.URL(url)), encoded=True)


def _seconds(retry_after: str | None) -> float | None:
    if not retry_after:
        return None
    try:
        if retry_after.isdecimal():
            return float(retry_after)
        return max(0.0, parsedate_to_datetime(retry_after).timestamp() - time.time())
    except (ValueError, OverflowError):
        return None
