from math import inf

import pytest
from hypothesis import given
from hypothesis import strategies as st

from paystream.effects.slots import Slots


def busy(count, usual_seconds):
    """Every slot took a call at time 0."""
    slots = Slots(count)
    slots.begun("earlier", -usual_seconds)
    slots.ended("earlier", 0)
    for call in range(count):
        slots.begun(call, 0)
    return slots


@pytest.mark.parametrize(("now", "room"), [(0, 0), (0.32, 0), (0.36, 64), (0.45, 64), (0.6, 0)])
def test_claims_go_ahead_only_of_calls_that_are_about_to_end(now, room):
    assert busy(64, 0.4).room(now, 64, 0, may_go_ahead=True) == room
    assert busy(64, 0.4).room(now, 64, 0, may_go_ahead=False) == 0


def test_it_says_when_to_ask_again():
    assert busy(64, 0.4).wait(0.1) == pytest.approx(0.25)
    assert busy(64, 0.4).wait(0.6) == Slots(64).wait(0) == inf


def test_nothing_goes_ahead_where_answers_are_few():
    assert busy(4, 5).room(4.99, 4, 0, may_go_ahead=True) == 0


@given(st.floats(0, 1), st.integers(0, 16), st.integers(0, 16))
def test_twice_the_slots_are_never_passed(now, held, unrecorded):
    room = busy(16, 0.2).room(now, 16 + held, unrecorded, may_go_ahead=True)
    assert room <= 0 or room + 16 + held + unrecorded <= 32
