"""Times as people type them."""

from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given
from hypothesis import strategies as st

from paystream.errors import BadTimeError, OperatorError
from paystream.kafka.positions import parse_start
from paystream.typed_times import parse_span, parse_time, parse_zone

NOW = datetime(2026, 12, 21, 22, 30, tzinfo=UTC)
NAIROBI = ZoneInfo("Africa/Nairobi")


@pytest.mark.parametrize(
    ("text", "in_utc"),
    [
        ("now", "2026-12-21 22:30"),
        ("1h", "2026-12-21 21:30"),
        ("-90m", "2026-12-21 21:00"),
        ("1 day 2 hours ago", "2026-12-20 20:30"),
        ("Yesterday", "2026-12-20 21:00"),
        ("yesterday 9:05 UTC", "2026-12-20 09:05"),
        ("1:05", "2026-12-21 22:05"),
        ("20261221", "2026-12-20 21:00"),
        ("2026/12/1", "2026-11-30 21:00"),
        (" 2026-12-21t10:00:00z ", "2026-12-21 10:00"),
        ("2026-12-21T10:00:00 05:45", "2026-12-21 04:15"),
        ("2026-12-21 10:00 -5", "2026-12-21 15:00"),
        ("2026-07-01 12:00 europe/berlin", "2026-07-01 10:00"),
        ("2026-09-06 America/Santiago", "2026-09-06 04:00"),
    ],
)
def test_a_time_that_names_no_zone_is_in_the_given_one(text, in_utc):
    assert f"{parse_time(text, NAIROBI, NOW):%Y-%m-%d %H:%M}" == in_utc


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("01/02/2026", "give the year first"),
        ("2026-10-25 02:30 Europe/Berlin", r"02:30:00\+02:00 or .*\+01:00"),
        ("10:00 EST", "is not a time"),
        ("1 month", "is not a time"),
        ("2026-02-30", "is not a time"),
        ("", "is not a time"),
        ("99999w", "between the years"),
    ],
)
def test_what_is_no_time_or_could_be_two_is_refused(text, message):
    with pytest.raises(BadTimeError, match=message):
        parse_time(text, UTC, NOW)


@given(st.datetimes(datetime(1971, 1, 1), datetime(9000, 1, 1), timezones=st.timezones()))  # noqa: DTZ001
def test_any_iso_time_with_an_offset_is_read_exactly(moment):
    assert parse_time(moment.isoformat(), NAIROBI) == moment.astimezone(UTC)


@given(st.text("0123456789-:/ .+TZhmd", max_size=25) | st.text(max_size=5))
def test_any_text_gives_a_place_or_a_message(text):
    try:
        assert parse_start(text) is not None
    except BadTimeError as error:
        assert repr(text) in str(error)


def test_digits_that_are_also_a_time_are_one_unless_the_log_is_that_long():
    midnight = datetime(2026, 12, 21, tzinfo=UTC)
    for digits in ("20261221", "202612210000", "1797811200", "1797811200000"):
        assert parse_start(digits).in_a_log_of(5000) == midnight
    with pytest.raises(OperatorError, match="offset:20261221 or 2026-12-21T00:00:00Z"):
        parse_start("20261221").in_a_log_of(30_000_000)
    assert [parse_start(it) for it in ("offset:20261221", "20269999", "7")] == [
        20261221,
        20269999,
        7,
    ]


def test_an_empty_span_and_an_unknown_zone_are_refused():
    with pytest.raises(BadTimeError, match="give the next day"):
        parse_span("2026-12-21", "2026-12-21")
    assert parse_zone(" 03:00") == parse_zone("UTC+3")
    with pytest.raises(BadTimeError, match="not a time zone"):
        parse_zone("../etc/passwd")
