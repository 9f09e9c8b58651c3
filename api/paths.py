"""Ids in addresses. A caller's id may hold any printable character, such as `INV/2026/17`.

The server unescapes a path before it is routed, which would make `/orders/A%2Frelease` release
order A. So such characters stay escaped until the route is chosen.
"""

import re
from urllib.parse import quote, unquote

from fastapi import Request
from starlette.convertors import PathConvertor, register_url_convertor
from starlette.types import ASGIApp, Receive, Scope, Send

_MEANINGFUL = re.compile("[%/?#]")


class _Id(PathConvertor):
    """Its slashes may also come bare: people type them so, and some proxies unescape them."""

    regex = ".*[^/]"  # a bare slash at the end is a slip, and is redirected


register_url_convertor("id", _Id())


def keep_escapes(app: ASGIApp) -> ASGIApp:
    async def routed(scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "http":
            raw = (scope.get("raw_path") or quote(scope["path"]).encode()).partition(b"?")[0]
            if b"%" in raw:
                parts = (unquote(part) for part in raw.split(b"/"))
                escaped = (_MEANINGFUL.sub(lambda it: quote(it[0], safe=""), it) for it in parts)
                scope = {**scope, "path": "/".join(escaped)}
        await app(scope, receive, send)

    return routed


async def unescape_ids(request: Request) -> None:
    """Every route depends on it."""
    request.scope["path_params"] = {
        name: unquote(value) if isinstance(value, str) else value
        for name, value in request.path_params.items()
    }
