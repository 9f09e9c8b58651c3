"""What a caller can tell support without any id: an e-mail address, a phone, a name or a sum."""

import re
import unicodedata
from contextlib import suppress
from decimal import Decimal
from typing import Literal, NamedTuple

from paystream.errors import UnusableError
from paystream.money import currencies, is_currency, to_minor

PHONE_DIGITS = 9
"""Phones are compared by this many last digits, which no prefix of a country or trunk changes."""

TraitKind = Literal["email", "phone", "name", "amount"]

_MAX_WORDS = 8
_EMAIL = re.compile(r"(?:mailto:|.*<)?([^@\s<>]+@[^@\s<>]+)>?")
_PHONE = re.compile(r"(?:tel:)?[+(]?[0-9][0-9 ().+-]{7,24}")
_SUM = re.compile(r"([A-Z]{3})? ?[$€£₪¥]? ?([0-9][0-9.,' ]{0,24}?) ?[$€£₪¥]? ?([A-Z]{3})?")
_GROUPED = re.compile(r"([0-9]+|[0-9]{1,3}(?:([.,' ])[0-9]{3})+)(?:(?!\2)[.,]([0-9]{1,3}))?")
# These have no accent that Unicode could take off.
_PLAIN_LETTERS = str.maketrans({"ł": "l", "ø": "o", "đ": "d", "æ": "ae", "'": "", "\u2019": ""})


class Traits(NamedTuple):
    """Every way to read one search. A field is empty where the text is no such thing."""

    email: str
    phone: str
    name: list[str]
    amount: list[str]
    """As `6450 USD`, in each currency that it could be in."""

    @property
    def minors(self) -> list[int]:
        return sorted({int(it.partition(" ")[0]) for it in self.amount})


def traits_in(text: str) -> Traits:
    """`amount:` and the like before it say which one is meant."""
    label, _, rest = text.lower().partition(":")
    only, text = (label, rest.strip()) if label in Traits._fields else (None, text.lower().strip())
    email, digits = _EMAIL.fullmatch(text), re.sub("[^0-9]", "", text)
    is_phone = _PHONE.fullmatch(text) and len(digits) >= PHONE_DIGITS
    found = Traits(
        email=email[1] if email else "",
        phone=digits[-PHONE_DIGITS:] if is_phone else "",
        name=words_of_name(text) if not email and any(map(str.isalpha, text)) else [],
        amount=_sums(text.upper()),
    )
    return (
        found if only is None else Traits("", "", [], [])._replace(**{only: getattr(found, only)})
    )


def words_of_name(name: str) -> list[str]:
    """Without letter case, accents or order."""
    name = name.casefold().translate(_PLAIN_LETTERS)
    if not name.isascii():
        parts = unicodedata.normalize("NFKD", name)
        name = "".join(part for part in parts if not unicodedata.category(part).startswith("M"))
    words = [word[:40] for word in re.findall(r"[^\W_]+", name)]
    without_initials = [word for word in words if len(word) > 1 or word.isdigit()]
    return list(dict.fromkeys(without_initials or words))[:_MAX_WORDS]


def _sums(text: str) -> list[str]:
    found = _SUM.fullmatch(text)
    code = found and (found[1] or found[3])
    if not found or (code and not is_currency(code)):
        return []
    sums = []
    for major in _readings(found[2]):
        for currency in [code] if code else currencies():
            with suppress(UnusableError):
                sums.append(f"{to_minor(major, currency)} {currency}")
    return sums


def _readings(figure: str) -> set[Decimal]:
    """`1,234` is either of two sums, and a search can afford to look for both."""
    readings = set()
    if grouped := _GROUPED.fullmatch(figure):
        readings.add(Decimal(f"{re.sub('[^0-9]', '', grouped[1])}.{grouped[3] or 0}"))
    if re.fullmatch("[0-9]{1,3}[.,][0-9]{3}", figure):
        readings.add(Decimal(re.sub("[.,]", "", figure)))
    return readings
