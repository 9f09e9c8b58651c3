"""A buyer's phone number and e-mail address, as people type and paste them."""

import re
import unicodedata

_TRUNK_ZERO = re.compile(r"(?<=[0-9])[ -]*\( ?0 ?\)")  # dialled only within the country
_BETWEEN_DIGITS = re.compile("[ ()./\u2010-\u2015\u2212-]")
_PHONE = re.compile(r"\+?[0-9]{3,25}")
_SHORTEST, _LONGEST = 6, 15
_EMAIL = re.compile(r'[^@\s,;:<>()"]+@[^@\s,;:<>()"]+')


def plain_phone(typed: str) -> str | None:
    """Digits alone, after a + where it has a country code. None if it is no phone number."""
    text = _visible(unicodedata.normalize("NFKC", typed)).removeprefix("tel:")
    text = re.sub(r"^(\+?[0-9]+)\.0$", r"\1", text)  # as a spreadsheet writes a number
    is_abroad = text.lstrip("( ").startswith(("+", "00"))
    digits = _BETWEEN_DIGITS.sub("", _TRUNK_ZERO.sub("", text) if is_abroad else text)
    digits = re.sub("^00(?=[1-9])", "+", digits)
    if "/" in text and len(digits.lstrip("+")) > _LONGEST:  # two numbers
        return None
    return digits if len(text) >= _SHORTEST and _PHONE.fullmatch(digits) else None


def plain_email(typed: str) -> str | None:
    text = _visible(typed).removeprefix("mailto:")
    return text if _EMAIL.fullmatch(text) and text.isprintable() else None


def _visible(text: str) -> str:
    """A phone's contact list puts marks of text direction around what is copied from it."""
    return "".join(it for it in text if unicodedata.category(it) != "Cf").strip()
