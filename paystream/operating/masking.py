"""Dead letters as an operator sees them.

A letter can hold any provider's body, in any shape, so no list of private fields can be whole.
A value is shown only under a key that is known to be harmless.
"""

import re
from typing import Any

from paystream.dead_letters.operator import describe_letter
from paystream.privacy import MASK
from schemas.events import DeadLetter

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


def masked_letter(letter: DeadLetter) -> dict[str, Any]:
    shown = describe_letter(letter)
    if shown["payload"] != MASK:
        shown["payload"] = _masked(shown["payload"])
    return shown


def _masked(body: str) -> str:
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

    return _TOKEN.sub(shown, body)
