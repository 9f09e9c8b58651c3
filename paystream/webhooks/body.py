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
exact_json = msgspec.json.Encoder(decimal_format="number").encode
"""Writes a Decimal as a JSON number, digit for digit."""
_TOO_DEEP = f"the JSON is nested more than {MAX_DEPTH} levels deep"
# Finds any key that might name a credential. It looks back from each colon, which is several times
# cheaper than matching whole keys.
_CREDENTIAL_ENDINGS = re.compile(
    rb':(?:(?<=(?:ken|key|ret|ord|cvv|cvc)":)(?<!"cart_token":)|(?<=(?:d_|rd)number":)|(?<=\s:))'
)


def read_json(body: bytes, charset: str | None = None) -> Any:
    text = read_text(body, charset)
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
    """Blank API tokens, as in Fluid's `droplet.installed`, and any card number or CVV.

    The body need not be valid JSON.
    """
    # UTF-16 and UTF-32 hide the words among zero bytes.
    if 0 not in body and not _CREDENTIAL_ENDINGS.search(body.lower()):
        return body
    names = r"(?!cart_?token\")[\w-]{0,40}(?:token|api_?key|secret|password|cvv|cvc|card_?number)"
    encoding: str = json.detect_encoding(body)
    if encoding.startswith("utf-8"):
        encoding = "latin-1"  # maps every byte to itself, so damaged text survives too
    pattern = rf'("(?:{names})"\s*:\s*)(?:"(?:[^"\\]|\\.)*"?|[0-9]+)'
    text, found = re.subn(pattern, r'\1"[redacted]"', body.decode(encoding, "replace"), flags=re.I)
    return text.encode(encoding) if found else body


def read_text(body: bytes, charset: str | None) -> str:
    encoding = "utf-8" if body.startswith(b'{"') else json.detect_encoding(body)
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
