"""Rendering. Jinja escapes every value, and no template turns that off."""

from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Any
from urllib.parse import urlencode

from fastapi import Request, Response
from fastapi.responses import HTMLResponse
from jinja2 import Environment, PackageLoader, StrictUndefined

from api.console.sessions import form_token
from paystream.money import in_words, is_currency, to_major
from paystream.times import age_of

ROOT = "/console"


def address(path: str = "", **query: object) -> str:
    given = {name: value for name, value in query.items() if value is not None}
    return f"{ROOT}{path}{'?' if given else ''}{urlencode(given)}"


def money(amount_minor: int, currency: str) -> str:
    return f"{to_major(int(amount_minor), currency):,} {currency}"


def _shown(value: object) -> str:
    if isinstance(value, datetime):
        return f"{value.astimezone(UTC):%Y-%m-%d %H:%M:%S}"
    if isinstance(value, Mapping):
        return _shown(value["state"]) if "state" in value else ""
    if isinstance(value, tuple):
        return ", ".join(map(_shown, value))
    if isinstance(value, bool):
        return "yes" if value else "no"
    return "" if value is None else str(value)


def _fields(row: Mapping[str, Any], currency: str | None = None) -> dict[str, str]:
    """By their labels, with minor units as money where the currency is known."""
    currency = row.get("currency") or currency
    shown = {}
    for name, value in row.items():
        if name.endswith("_minor") and currency and is_currency(currency):
            shown[name.removesuffix("_minor")] = "" if value is None else money(value, currency)
        elif name not in shown and name != "currency":
            shown[name] = _shown(value)
    return {name.replace("_", " "): text for name, text in shown.items()}


_templates = Environment(
    loader=PackageLoader(__package__),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_templates.globals |= {"address": address, "in_words": in_words}
_templates.filters |= {"age": age_of, "shown": _shown, "fields": _fields}


def render(request: Request, page: str, status: int = 200, **values: object) -> Response:
    html = _templates.get_template(f"{page}.html").render(
        visitor=request.state.visitor,
        csrf=form_token(request.state.cookie),
        here=f"{request.url.path}?{request.url.query}",
        page=page,
        **values,
    )
    return HTMLResponse(html, status)
