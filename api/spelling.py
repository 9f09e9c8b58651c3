"""Names and choices, whatever their letter case, underscores and hyphens."""

from collections.abc import Iterator
from enum import Enum
from functools import cache
from typing import Annotated, Any, Literal, get_args, get_origin


def plain(name: str) -> str:
    return name.lower().replace("_", "").replace("-", "")


def as_listed(annotation: Any, given: Any) -> Any:
    """The choice of this type that `given` spells. Anything else is left for the validation."""
    if isinstance(given, list):
        return [as_listed(annotation, item) for item in given]
    if not isinstance(given, str):
        return given
    choices = [it for it in _choices(annotation) if plain(it) == plain(given.strip())]
    return choices[0] if len(choices) == 1 else given


def types_in(annotation: Any) -> Iterator[Any]:
    """What a field or its items can be."""
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin in (None, Literal):
        yield annotation
    for argument in (
        arguments[:1] if origin is Annotated else () if origin is Literal else arguments
    ):
        yield from types_in(argument)


def _choices(annotation: Any) -> set[str]:
    return {choice for kind in types_in(annotation) for choice in _choices_of(kind)}


@cache
def _choices_of(kind: Any) -> tuple[str, ...]:
    is_enum = isinstance(kind, type) and issubclass(kind, Enum)
    values = [it.value for it in kind] if is_enum else get_args(kind)
    return tuple(value for value in values if isinstance(value, str))
