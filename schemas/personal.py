"""The fields that a schema marks as `sensitive`: card data, personal data and raw bodies."""

from collections.abc import Iterator
from functools import cache
from typing import Any, TypeVar

from msgspec.structs import astuple, replace

from schemas.events import Event
from schemas.versions import versions_of

E = TypeVar("E", bound=Event)


def without_personal_data(event: E) -> E:
    """Also in the events that it holds. An event that has none comes back as it is."""
    changes: dict[str, Any] = {}
    for name in event.__struct_fields__:
        value = getattr(event, name)
        if value and name in sensitive_fields(type(event)):
            changes[name] = b"" if isinstance(value, bytes) else None
        elif _holds_records(value) and (bare := tuple(map(without_personal_data, value))) != value:
            changes[name] = bare
    return replace(event, **changes) if changes else event


def personal_values(event: Event) -> Iterator[str]:
    """The texts that `without_personal_data` takes out."""
    for name in event.__struct_fields__:
        value = getattr(event, name)
        if name in sensitive_fields(type(event)):
            parts = astuple(value) if isinstance(value, Event) else (value,)
            yield from (part for part in parts if isinstance(part, str))
        elif _holds_records(value):
            yield from (text for part in value for text in personal_values(part))


@cache
def sensitive_fields(record: type) -> frozenset[str]:
    versions = versions_of(record)
    fields = versions[-1].schema["fields"] if versions else ()
    return frozenset(field["name"] for field in fields if field.get("sensitive"))


def _holds_records(value: object) -> bool:
    return isinstance(value, tuple) and bool(value) and isinstance(value[0], Event)
