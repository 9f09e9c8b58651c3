"""What a body names, and what it is about, read without knowing its shape. It need not be JSON."""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Literal, NamedTuple
from urllib.parse import parse_qsl

from schemas.events import MAX_ID_LENGTH

MAX_MENTIONS = 500

Stake = Literal["nothing", "money", "money back"]

# A string, with its colon if it is a key; a bare word; or a bracket.
_TOKEN = re.compile(r'"((?:[^"\\]|\\.)*)"?(\s*:)?|([^\s"{}\[\],:]+)|([{}\[\]])', re.DOTALL)
# Most keys that end in `number` are a person's or a card's, so only these are taken.
_NAMES_AN_ID = re.compile(
    r"(?!.*(?:tax|national|passport|identification|card|phone|mobile|msisdn|bank|instrument))"
    r".*(?:id|ids|ref|reference|identifier|receipt|href|carttoken|confirmationcode"
    r"|(?:invoice|order|receipt|ref|reference|deal|approval|transaction)number)"
)
_NAMES_A_PARTY = re.compile(
    r".*(?:store|customer|variant|product|user|merchant|company|client|application|payer|items?)"
    r"(?:uu)?id"
)
_NAMES_A_KIND = re.compile(r"(?:transaction|event)?type|(?:event)?name|event|action|topic|status")
_SAYS_NOTHING_ALONE = ("id", "ids", "uuid", "number", "name")
_MONEY_BACK = re.compile(r"refund|revers|charge.{0,2}back|disput|claim|fraud|returned")
_NOT_AN_ID = ("", "null", "true", "false", "[redacted]")


class Mention(NamedTuple):
    name: str
    """Its key, in lower case and with only its letters. A bare `id` follows its parent's key."""
    value: str

    @property
    def may_be_a_payments(self) -> bool:
        """A store's or a customer's number can equal an order's by chance."""
        return not _NAMES_A_PARTY.fullmatch(self.name)


class Gist(NamedTuple):
    mentions: tuple[Mention, ...]
    words: tuple[Mention, ...]
    """Its types, event names and statuses, in lower case."""
    has_amount: bool

    def id(self, name: str) -> str | None:
        return next((it.value for it in self.mentions if it.name == name), None)

    def says(self, pattern: str | re.Pattern[str]) -> bool:
        return any(re.search(pattern, word.value) for word in self.words)

    @property
    def stake(self) -> Stake:
        if self.says(_MONEY_BACK):
            return "money back"
        return "money" if self.has_amount or self.says("pay|transaction|capture") else "nothing"


class Concern(NamedTuple):
    """What a provider's module makes of a webhook that was not used."""

    stake: Stake
    entities: tuple[str, ...] = ()
    """The payments that it names outright, which we may not have heard of yet."""
    whose: Literal["ours", "anybody's", "another's"] = "ours"
    """`anybody's` counts only if it names a payment of ours. `another's` never does."""
    by: tuple[str, ...] | None = None
    """The only mentions that can name a payment, if the provider's ids are short numbers."""


def gist_of(body: bytes) -> Gist:
    mentions: dict[Mention, None] = {}
    words: dict[Mention, None] = {}
    has_amount = False
    for name, value in _pairs(body.decode(json.detect_encoding(body), "replace")):
        has_amount |= name.endswith(("amount", "total"))
        value = value.rstrip("/").rpartition("/")[2] if name.endswith("href") else value
        if value in _NOT_AN_ID or len(value) > MAX_ID_LENGTH or not value.isprintable():
            continue
        if _NAMES_A_KIND.fullmatch(name) and len(words) < MAX_MENTIONS:
            words[Mention(name, value.lower())] = None
        elif _NAMES_AN_ID.fullmatch(name) and "@" not in value and len(mentions) < MAX_MENTIONS:
            mentions[Mention(name, value)] = None
    return Gist(tuple(mentions), tuple(words), has_amount)


def by_its_words(gist: Gist) -> Concern:
    return Concern(gist.stake)


def _pairs(text: str) -> Iterator[tuple[str, str]]:
    if '"' not in text:
        yield from ((_plain(name), value.strip()) for name, value in parse_qsl(text.strip()))
        return
    name = label = ""
    parents: list[str] = []
    for string, colon, bare, bracket in (token.groups() for token in _TOKEN.finditer(text)):
        if colon:
            name = _plain(string)
        elif bracket and bracket in "{[":
            parents.append(name)
        elif bracket:
            name = parents.pop() if parents else ""
        else:
            value, parent = (bare or _unescaped(string)).strip(), "".join(parents[-1:])
            # M-Pesa lists its fields as {"Name": "MpesaReceiptNumber", "Value": ...}.
            key = label if name == "value" else name
            yield (parent + key if key in _SAYS_NOTHING_ALONE else key), value
            label = _plain(value) if name in ("name", "key") else label


def _plain(key: str) -> str:
    return re.sub("[^a-z]", "", key[:60].lower())


def _unescaped(text: str) -> str:
    with suppress(ValueError):
        return str(json.loads(f'"{text}"')) if "\\" in text else text
    return text
