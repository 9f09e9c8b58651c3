from decimal import Decimal

import pytest
from hypothesis import given
from hypothesis import strategies as st

from paystream.errors import UnusableError
from paystream.money import to_major, to_minor


@given(st.integers(0, 10**15), st.sampled_from(["USD", "JPY", "KWD", "ILS", "CLF"]))
def test_minor_units_survive_the_trip_through_text(minor, currency):
    assert to_minor(f"{to_major(minor, currency):f}", currency) == minor


@given(st.text() | st.decimals() | st.integers() | st.floats() | st.booleans())
def test_anything_is_read_exactly_or_refused(amount):
    try:
        minor = to_minor(amount, "USD")
    except UnusableError:
        return
    assert not isinstance(amount, float | bool)
    assert Decimal(minor) / 100 == Decimal(amount)


@pytest.mark.parametrize(
    ("amount", "currency", "minor"),
    [
        ("64.50", "USD", 6450),
        (" 64.5 ", "USD", 6450),
        ("64.500", "USD", 6450),
        (64, "USD", 6400),
        (Decimal("6.45E+1"), "USD", 6450),
        ("1000", "JPY", 1000),
        ("1.234", "KWD", 1234),
    ],
)
def test_forms_of_an_amount(amount, currency, minor):
    assert to_minor(amount, currency) == minor


@pytest.mark.parametrize(
    ("amount", "currency", "cause"),
    [
        ("abc", "USD", "not a decimal"),
        ("NaN", "USD", "not a decimal"),
        ("1e999", "USD", "not a decimal"),
        ("1_000", "USD", "not a decimal"),
        (Decimal("1e999"), "USD", "too large"),
        (Decimal("1e-999999999"), "USD", "too many decimals"),
        ("1." + "0" * 60 + "1", "USD", "too many decimals"),
        ("1.005", "USD", "too many decimals"),
        ("1.5", "JPY", "too many decimals"),
        ("-1.00", "USD", "negative"),
        ("1,234", "USD", "comma"),
        ("1", "XYZ", "ISO 4217"),
    ],
)
def test_a_bad_amount_names_its_cause(amount, currency, cause):
    with pytest.raises(UnusableError, match=cause):
        to_minor(amount, currency)
