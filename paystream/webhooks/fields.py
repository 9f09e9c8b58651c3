"""Lenient reading of a JSON object. Errors name the field and never quote its value."""

from collections.abc import Callable, Iterable
from decimal import Decimal
from functools import lru_cache
from typing import Any, TypeVar

from paystream.errors import PastLimitError, UnusableError
from paystream.privacy import MASK
from schemas.events import MAX_ID_LENGTH

T = TypeVar("T")

MAX_TEXT_LENGTH = 500

_AMBIGUOUS = object()
_MAX_REMEMBERED = 1000  # characters in all of an object's keys


class Fields:
    """A JSON object in which `kycStatus`, `kyc_status` and `KYC_STATUS` are one field.

    Ask for a field in lower snake case. Blank and missing are the same: None.
    """

    __slots__ = ("_path", "_values")

    def __init__(self, value: Any, path: str = "") -> None:
        if not isinstance(value, dict):
            raise UnusableError(f"{path.rstrip('.') or 'the body'} is not a JSON object")
        self._path = path
        self._values: dict[str, Any] = value
        keys = "".join(value)
        if keys.islower() and "-" not in keys:
            return
        names = _names_of(tuple(value)) if len(keys) < _MAX_REMEMBERED else _snake_cased(value)
        self._values = dict(zip(names, value.values(), strict=True))
        if len(self._values) < len(value):
            self._values = _merged(zip(names, value.values(), strict=True))

    def error(
        self, name: str, problem: object, kind: type[UnusableError] = UnusableError
    ) -> UnusableError:
        return kind(f"{self._path}{name}: {problem}")

    def value(self, name: str) -> Any:
        value = self._values.get(name)
        if type(value) is str:
            return value.strip() or None
        if value is _AMBIGUOUS:
            raise self.error(name, "it is given twice, with different values")
        return value

    def text(self, name: str) -> str | None:
        """A string, or a whole number written as one."""
        value = self._values.get(name)
        if value is None:
            return None
        text = value.strip() if type(value) is str else self._digits(name)
        if "\0" in text:
            raise self.error(name, "it contains a NUL character", PastLimitError)
        if "[" in text and MASK in text.lower():  # copied from what we show, and posted again
            raise self.error(name, "it holds a mask, and not the real value", PastLimitError)
        if len(text) > MAX_TEXT_LENGTH:
            raise self.error(
                name, f"it is longer than {MAX_TEXT_LENGTH} characters", PastLimitError
            )
        return text or None

    def word(self, name: str) -> str | None:
        """Text in which letter case means nothing, in capitals."""
        text = self.text(name)
        return text and text.upper()

    def id(self, name: str) -> str | None:
        text = self.text(name)
        return text and checked_id(text, self._path + name)

    def required_id(self, name: str) -> str:
        if text := self.id(name):
            return text
        raise self.error(name, "it is missing")

    def child(self, name: str) -> "Fields | None":
        value = self.value(name)
        return Fields(value, f"{self._path}{name}.") if value else None

    def required_child(self, name: str) -> "Fields":
        if child := self.child(name):
            return child
        raise self.error(name, "it is missing")

    def children(self, name: str, limit: int) -> list["Fields"]:
        value = self.value(name) or []
        items = [value] if isinstance(value, dict) else value
        if not isinstance(items, list):
            raise self.error(name, "it is not a list")
        if len(items) > limit:
            raise self.error(name, f"it has more than {limit} entries", PastLimitError)
        return [Fields(item, f"{self._path}{name}[{i}].") for i, item in enumerate(items)]

    def _digits(self, name: str) -> str:
        value = self.value(name)
        if type(value) in (int, Decimal) and -(10**30) < value < 10**30 and value == int(value):
            return str(int(value))
        raise self.error(name, "it is neither text nor a whole number")


class SideMatters:
    """Reads fields that decide no money. An unreadable one counts as missing, and is noted."""

    __slots__ = ("unread",)

    def __init__(self) -> None:
        self.unread: tuple[str, ...] = ()

    def text(self, fields: Fields, name: str) -> str | None:
        return self.read(fields, name, Fields.text)

    def read(self, fields: Fields, name: str, read: Callable[[Fields, str], T]) -> T | None:
        try:
            return read(fields, name)
        except PastLimitError:
            raise
        except UnusableError:
            self.unread += (name,)
            return None


def checked_id(text: str, name: str) -> str:
    if not 0 < len(text) <= MAX_ID_LENGTH or not text.isprintable():
        raise UnusableError(f"{name}: an id has 1 to {MAX_ID_LENGTH} printable characters")
    return text


def _merged(fields: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    """For an object that spells one name in several ways."""
    values: dict[str, Any] = {}
    for name, item in fields:
        known = values.get(name)
        if known is None or known == "":
            values[name] = item
        elif item not in (None, "", known):
            values[name] = _AMBIGUOUS
    return values


def _snake_cased(keys: Iterable[str]) -> tuple[str, ...]:
    return tuple(_snake_case(key) if len(key) < 64 else key for key in keys)


_names_of = lru_cache(maxsize=256)(_snake_cased)  # a provider sends the same keys each time


@lru_cache(maxsize=1024)
def _snake_case(key: str) -> str:
    humps = (
        f"_{letter}" if letter.isupper() and before.islower() else letter
        for before, letter in zip(f" {key}", key, strict=False)
    )
    return "".join(humps).lower().replace("-", "_")
