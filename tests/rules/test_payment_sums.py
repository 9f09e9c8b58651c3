"""Days in any zone, their buckets, and money that comes back."""

import csv
import io
from datetime import UTC, date, datetime, timedelta
from itertools import pairwise
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given
from hypothesis import strategies as st

from paystream.errors import UnusableError
from paystream.export.sheets import list_sheet
from paystream.operating.payment_list import read_filter
from paystream.times import to_datetime, to_micros
from paystream.totals.buckets import cover, days_over, part_of
from paystream.totals.entries import entry_of, with_restorations
from paystream.typed_times import Span
from tests.support.payments_topic import NOON, payment

ZONES = (
    "Asia/Kathmandu",
    "Australia/Lord_Howe",
    "America/Havana",
    "America/Santiago",
    "Etc/GMT+12",
)
MOMENTS = st.integers(1_700_000 * 10**9, 1_800_000 * 10**9).map(to_datetime)


@given(MOMENTS, st.timedeltas(timedelta(microseconds=1), timedelta(days=3)))
def test_buckets_cover_a_stretch_exactly_and_are_few(start, length):
    runs = list(cover(start, start + length))
    assert (runs[0].start, runs[-1].until) == (start, start + length)
    assert all(first.until == second.start for first, second in pairwise(runs))
    whole = [run for run in runs if run.seconds]
    assert not any(to_micros(at) % (run.seconds * 10**6) for run in whole for at in run[1:])
    assert sum((run.until - run.start).total_seconds() / run.seconds for run in whole) < 55
    assert all(run.until - run.start < timedelta(minutes=2) for run in runs if not run.seconds)


@given(MOMENTS, st.sampled_from(ZONES).map(ZoneInfo))
def test_a_moment_lies_in_one_day_which_is_the_one_on_the_clocks(moment, zone):
    days = days_over([moment.replace(hour=0, minute=0, second=0, microsecond=0)], zone)
    parts = {day: part_of(day, zone, Span()) for day in days}
    holding = [day for day, (start, until) in parts.items() if start <= moment < until]
    assert holding == [moment.astimezone(zone).date()]


@pytest.mark.parametrize(
    ("zone", "day", "hours"),
    [
        ("Europe/Berlin", date(2026, 3, 29), 23),
        ("Australia/Lord_Howe", date(2026, 4, 5), 24.5),
        ("America/Havana", date(2026, 3, 8), 23),
        ("America/Havana", date(2026, 11, 1), 25),
    ],
)
def test_a_day_lasts_as_long_as_the_clocks_say(zone, day, hours):
    start, until = part_of(day, ZoneInfo(zone), Span())
    assert until - start == timedelta(hours=hours)


@pytest.mark.parametrize("step", [timedelta(), timedelta(days=1)])
@given(data=st.data())
def test_money_that_comes_back_is_no_second_sale_in_any_order(step, data):
    story = [("completed", 100), ("refunded", 30), ("disputed", 70), ("completed", 70)]
    events = [
        payment(f"e{n}", NOON + n * step, kind=kind, amount_minor=amount)
        for n, (kind, amount) in enumerate(story)
    ]
    events.append(payment("other", NOON + 9 * step, payment_id="L2", amount_minor=10))
    entries = [entry_of(event, NOON) for event in data.draw(st.permutations(events))]
    statuses = [it.status for it in sorted(with_restorations(entries), key=lambda it: it.id)]
    assert statuses == ["completed", "refunded", "disputed", "restored", "completed"]


def test_a_filter_is_read_as_people_type_it():
    wanted = read_filter("2026-03-02 10:00", " ", "+05:45", " Carts", "", "Needs a person", "PAID")
    assert wanted.span == Span(datetime(2026, 3, 2, 4, 15, tzinfo=UTC))
    assert (wanted.flow, wanted.gateway, wanted.status) == ("carts", None, "needs-person")
    for wrong in ({"status": "paid"}, {"by": "luck"}, {"flow": "a\0"}):
        with pytest.raises(UnusableError, match=next(iter(wrong))):
            read_filter(**wrong)


def test_a_sheet_has_exact_amounts_local_times_and_no_formula():
    row = dict.fromkeys(("flow", "gateway", "status", "money", "entity", "waits_for", "id"))
    row |= {"came_at": NOON, "paid_at": NOON, "reference": "=1+1", "payment_id": "a;@b"}
    rows = [row | {"amount_minor": 1050, "currency": it} for it in ("JPY", "KWD", "???")]
    sheet = list_sheet(rows, ZoneInfo("Asia/Kathmandu"))
    read = list(csv.DictReader(io.StringIO(sheet.decode("utf-8-sig"))))
    assert [it["amount"] for it in read] == ["1050", "1.050", "1050 minor"]
    assert (read[0]["reference"], read[0]["payment_id"]) == ("'=1+1", "a;'@b")
    assert read[0]["came_at"] == "2026-03-02T17:45:00.000000+05:45"
