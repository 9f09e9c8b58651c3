"""From a body's bytes to JSON values, with exact numbers and a bounded depth."""

import codecs
import json
import re
from decimal import Decimal
from typing import Any

import msgspec

from paystream.errors import UnusableError

MAX_BODY_BYTES = 1 << 20
MAX_DEPTH = 32

_DECODER = msgspec.json.Decoder(float_hook=Decimal)
_TOO_DEEP = f"the JSON is nested more than {MAX_DEPTH} levels deep"
_CREDENTIALS = re.compile(
    r'((?:(?:auth|authentication|verification|access|refresh|api)_?(?:token|key)|secret|password)"'
    r'\s*:\s*")(?:[^"\\]|\\.)*',
    re.IGNORECASE,
)
_CREDENTIAL_ENDINGS = (b'token"', b'key"', b'secret"', b'password"', b"\0")


def read_json(body: bytes, charset: str | None = None) -> Any:
    text = _read_text(body, charset)
    try:
        value = _DECODER.decode(text)
    except RecursionError:
        raise UnusableError(_TOO_DEEP) from None
    except msgspec.DecodeError as error:
        cause = "it has a lone surrogate" if _only_surrogates_are_wrong(text) else error
        raise UnusableError(f"the body is not valid JSON: {cause}") from None
    except (ArithmeticError, ValueError):
        raise UnusableError("the body has a number or a character out of range") from None
    if text.count("{") + text.count("[") > MAX_DEPTH:
        _check_depth(value)
    return value


def without_credentials(body: bytes) -> bytes:
    """Blank the API keys that some bodies carry, such as Fluid's `droplet.installed`."""
    lowered = body.lower()
    if not any(ending in lowered for ending in _CREDENTIAL_ENDINGS):
        return body
    return blank_values(body, _CREDENTIALS)


def blank_values(body: bytes, pattern: re.Pattern[str]) -> bytes:
    """Replace what follows the pattern's first group. The body need not be valid JSON."""
    encoding: str = json.detect_encoding(body)
    if encoding.startswith("utf-8"):
        encoding = "latin-1"  # maps every byte to itself, so damaged text survives too
    text, found = pattern.subn(r"\1[redacted]", body.decode(encoding, "replace"))
    return text.encode(encoding) if found else body


def _read_text(body: bytes, charset: str | None) -> str:
    encoding = json.detect_encoding(body)
    try:
        return body.decode(encoding)
    except UnicodeDecodeError as error:
        problem = f"the body is not valid {encoding.upper()} (byte {error.start})"
    # Senders declare a legacy charset for UTF-8 bodies more often than the reverse.
    try:
        if charset and codecs.lookup(charset).name.startswith(("iso8859", "cp", "mac")):
            return body.decode(charset)
    except (LookupError, ValueError):
        pass
    raise UnusableError(f"{problem}; send UTF-8, or name the charset in Content-Type")


def _only_surrogates_are_wrong(text: str) -> bool:
    """msgspec reports a lone surrogate in several ways, some of them misleading."""
    try:
        json.dumps(json.loads(text), ensure_ascii=False).encode()
    except UnicodeEncodeError:
        return True
    except (ValueError, RecursionError):
        pass
    return False


def _check_depth(value: Any) -> None:
    level = [value]
    for _ in range(MAX_DEPTH):
        level = [
            child
            for parent in level
            if isinstance(parent, dict | list)
            for child in (parent.values() if isinstance(parent, dict) else parent)
            if isinstance(child, dict | list)
        ]
    if level:
        raise UnusableError(_TOO_DEEP)
