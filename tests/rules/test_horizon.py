from types import SimpleNamespace

import pytest

from paystream.kafka import horizon
from schemas.topics import VETOES

PLACE = "moola.p2m", 0


@pytest.fixture
def kafka(monkeypatch):
    """Its clock and its offsets move only when a test moves them."""
    it = SimpleNamespace(now=100.0, end=5, read=5, partitions=lambda _: [])
    it.ends = lambda _: {PLACE: it.end}
    it.committed = lambda *_: {PLACE: it.read}
    monkeypatch.setattr(horizon, "time", SimpleNamespace(monotonic=lambda: it.now))
    return it


@pytest.mark.parametrize(("margin", "seconds"), [(0, 3), (0.5, 2.5)])
def test_a_call_that_waits_for_its_slot_still_goes_within_three_seconds(kafka, margin, seconds):
    vetoes = horizon.Horizon(kafka, VETOES, margin)
    assert not vetoes.is_near()
    vetoes.look()
    kafka.now += seconds - 0.01
    assert vetoes.is_near()
    kafka.now += 0.02
    assert not vetoes.is_near()


def test_a_record_counts_from_when_it_was_seen_and_not_from_when_it_was_read(kafka):
    vetoes = horizon.Horizon(kafka, VETOES)
    kafka.end = 6
    vetoes.look()
    kafka.now, kafka.read, kafka.end = kafka.now + 4, 6, 7
    vetoes.look()
    assert not vetoes.is_near()
    kafka.read = 7
    vetoes.look()
    assert vetoes.is_near()
