"""Events as an operator may see them: card and personal data are masked unless asked for."""

import re
from functools import cache
from typing import Any

import msgspec

from paystream.errors import UnusableError
from paystream.times import to_datetime
from schemas.events import Event
from schemas.versions import versions_of

MASK = "[redacted]"

# No list of private fields could be whole, since a body can come in any shape.
_HARMLESS_KEY = re.compile(
    r"(?!.*(?:tax|national|passport|card_?owner))"
    r"(?:.*(?:amount|total|currency|status|type|reference|_minor|_at|timestamp|resultcode)"
    r"|(?:.*_)?id|.*(?-i:[a-z]I[Dd])|.*(?:invoice|reference)_?number|cart_?token"
    r"|event(?:_?name)?|kind|action|provider|flow|route)",
    re.IGNORECASE,
)
_MAX_KEY_LENGTH = 60
# A string, with its colon if it is a key, or else a bare word. The body need not be valid JSON.
_TOKEN = re.compile(r'"((?:[^"\\]|\\.)*)"?(\s*:)?|[^\s"{}\[\],:]+', re.DOTALL)
_INITIALS = re.compile(r"…|(?:\S(?:…|\.\.\.)\s*){1,4}")


def readable(event: Event, *, reveal: bool = False) -> dict[str, Any]:
    """The event as JSON values, with its times in ISO 8601 and its bytes as text."""
    shown: dict[str, Any] = _show(
        msgspec.to_builtins(event, builtin_types=(bytes,)), *_field_kinds(type(event)), reveal
    )
    return shown


def masked_body(body: bytes) -> str:
    """A webhook's body or an effect's request, with values only under harmless keys."""
    return masked_text(body.decode(errors="backslashreplace"))


def masked_text(text: str) -> str:
    is_harmless = False

    def shown(token: re.Match[str]) -> str:
        nonlocal is_harmless
        if token[2]:
            is_harmless = len(token[1]) <= _MAX_KEY_LENGTH and bool(
                _HARMLESS_KEY.fullmatch(token[1])
            )
            return token[0]
        may_show, is_harmless = is_harmless, False
        return token[0] if may_show or token[0] in ("null", "true", "false", '""') else f'"{MASK}"'

    return _TOKEN.sub(shown, text)


def initials(name: str | None) -> str | None:
    """Enough to check against a caller's name."""
    return name and " ".join(f"{word[0]}…" for word in name.split()[:4])


def is_mask(text: str) -> bool:
    """Whether it is, or holds, what we show in place of a value. Initials are that too."""
    return MASK in text.lower() or bool(_INITIALS.fullmatch(text.strip()))


def refuse_masks(value: object, field: str = "") -> None:
    """For JSON values that a person may have copied from what we show. It names the field."""
    if isinstance(value, str) and is_mask(value):
        raise UnusableError(f"{field or 'the body'}: it holds a mask, and not the real value")
    if isinstance(value, dict):
        for key, item in value.items():
            refuse_masks(item, field_in(field, str(key)))
    elif isinstance(value, list | tuple):
        for number, item in enumerate(value):
            refuse_masks(item, f"{field}[{number}]")


def field_in(parent: str, key: str) -> str:
    name = "".join(c if c.isprintable() else "?" for c in key[:_MAX_KEY_LENGTH])
    return f"{parent}.{name}" if parent else name


def _show(value: Any, private: set[str], times: set[str], reveal: bool, name: str = "") -> Any:
    if value and name in private and not reveal:
        return MASK
    if isinstance(value, dict):
        return {key: _show(item, private, times, reveal, key) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_show(item, private, times, reveal) for item in value]
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    return to_datetime(value).isoformat() if name in times and value is not None else value


@cache
def _field_kinds(record: type) -> tuple[set[str], set[str]]:
    """The names that the schema marks as sensitive, and those that hold a time."""
    private: set[str] = set()
    times: set[str] = set()
    unvisited: list[Any] = [versions_of(record)[-1].schema]
    while unvisited:
        node = unvisited.pop()
        if isinstance(node, list):
            unvisited += node
        elif isinstance(node, dict):
            unvisited += node.values()
            if node.get("sensitive"):
                private.add(node["name"])
            options = node["type"] if isinstance(node["type"], list) else [node["type"]]
            if any(isinstance(option, dict) and "logicalType" in option for option in options):
                times.add(node["name"])
    return private, times
