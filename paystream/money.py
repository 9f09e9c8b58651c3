"""Money is an integer of minor units and an ISO 4217 code. No float ever holds it."""

import re
from decimal import Context, Decimal, Inexact

from iso4217 import Currency

from paystream.errors import UnusableError
from schemas.events import MAX_AMOUNT_MINOR

_EXPONENTS: dict[str, int] = {c.code: c.exponent for c in Currency if c.exponent is not None}
_CODES_BY_NUMBER: dict[int, str] = {c.number: c.code for c in Currency if c.code in _EXPONENTS}
_PLAIN_DECIMAL = re.compile(r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)")
_SEPARATED = re.compile(r"[.,]|[0-9][eE]")
_EXACT = Context(prec=40, traps=[Inexact])


def exponent_of(currency: str) -> int:
    try:
        return _EXPONENTS[currency]
    except KeyError:
        raise UnusableError(f"{currency[:8]!r} is not an ISO 4217 currency") from None


def to_minor(amount: object, currency: str) -> int:
    """Read an amount in major units. Nothing is rounded: what does not fit is refused."""
    exponent = exponent_of(currency)
    major = _as_decimal(amount)
    if major < 0:
        raise UnusableError("the amount is negative")
    if major > MAX_AMOUNT_MINOR // 10**exponent:
        raise UnusableError("the amount is too large")
    try:
        return int(_EXACT.to_integral_exact(_EXACT.scaleb(major, exponent)))
    except Inexact:
        raise UnusableError(
            f"the amount has too many decimals: {currency} has {exponent}"
        ) from None


def check_whole_minor(amount: object) -> None:
    """For what is given as minor units. `800.00` is whole, but was surely meant as major units.

    The JSON number `800.0` passes: it is how a program that holds cents in a float writes them.
    """
    has_decimals = isinstance(amount, str) and _SEPARATED.search(amount)
    is_odd_number = isinstance(amount, Decimal | float) and not str(amount).endswith(".0")
    if has_decimals or is_odd_number:
        raise UnusableError(
            "it counts minor units, such as cents, so send a whole number with no point, comma or "
            "exponent: 80000 for 800.00 USD"
        )


def is_currency(code: str) -> bool:
    return code in _EXPONENTS


def currencies() -> list[str]:
    return list(_EXPONENTS)


def currency_numbered(number: int) -> str | None:
    return _CODES_BY_NUMBER.get(number)


def number_of(currency: str) -> int:
    return int(Currency(currency).number)


def to_major(amount_minor: int, currency: str) -> Decimal:
    return Decimal(amount_minor).scaleb(-exponent_of(currency))


def in_words(amount_minor: int | None, currency: str | None) -> str | None:
    """As `64.50 USD`. None unless both are known."""
    if amount_minor is None or currency is None or not is_currency(currency):
        return None
    return f"{to_major(amount_minor, currency)} {currency}"


def _as_decimal(amount: object) -> Decimal:
    if isinstance(amount, str):
        if _PLAIN_DECIMAL.fullmatch(amount := amount.strip()):
            return Decimal(amount)
        if "," in amount:
            raise UnusableError("a comma makes the amount ambiguous; write it as 1234.50")
    elif type(amount) is int:
        return Decimal(amount)
    elif isinstance(amount, Decimal) and amount.is_finite():
        return amount
    raise UnusableError("the amount is not a decimal number such as 64.50")
