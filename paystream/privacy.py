"""Events as an operator may see them: card and personal data are masked unless asked for."""

from functools import cache
from typing import Any

import msgspec

from paystream.providers.bydesign.requests import PRIVATE_FIELDS
from paystream.times import to_datetime
from paystream.webhooks.body import blank_values
from schemas.events import Event
from schemas.versions import versions_of

MASK = "[redacted]"

_PRIVATE_IN_BODIES = (
    *PRIVATE_FIELDS,
    "card_?number\\w*",
    "expiry_?date",
    "payment_?instrument_?uuid",
    "client_?uuid",
    "(?:from_?account_?|first_?|last_?)?name",
    "email\\w*",
    "recipient_?name",
    "address_?(?:line)?[12]",
    "(?:shipping|billing)(?:street[12]|city|postalcode)",
    "zipcode",
    "phone\\w*",
    "postal_?code",
)


def readable(event: Event, *, reveal: bool = False) -> dict[str, Any]:
    """The event as JSON values, with its times in ISO 8601 and its bytes as text."""
    shown: dict[str, Any] = _show(
        msgspec.to_builtins(event, builtin_types=(bytes,)), *_field_kinds(type(event)), reveal
    )
    return shown


def masked_body(body: bytes) -> str:
    """A webhook's body or an effect's request, less the values of its known private fields."""
    return blank_values(body, "|".join(_PRIVATE_IN_BODIES)).decode(errors="backslashreplace")


def initials(name: str | None) -> str | None:
    """Enough to check against a caller's name."""
    return name and " ".join(f"{word[0]}…" for word in name.split()[:4])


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
