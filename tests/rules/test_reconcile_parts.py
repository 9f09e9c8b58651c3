from contextlib import closing
from types import SimpleNamespace

import pytest

from paystream.effects.model import Unavailable
from paystream.reconcile import pacing
from paystream.reconcile.pacing import Line, NoAnswerError, Pace
from paystream.reconcile.scratch import BATCH, Scratch


@pytest.fixture
def clock(monkeypatch):
    """It moves only when the line waits."""
    it = SimpleNamespace(now=1000.0)

    async def sleep(seconds):
        it.now += seconds

    monkeypatch.setattr(pacing, "time", SimpleNamespace(monotonic=lambda: it.now))
    waiting = SimpleNamespace(sleep=sleep, Semaphore=pacing.asyncio.Semaphore)
    monkeypatch.setattr(pacing, "asyncio", waiting)
    return it


async def test_calls_keep_to_the_rate_and_to_retry_after(clock):
    line, times = Line(Pace(4, per_second=2), 1), []
    answers = [1, 2, 3, Unavailable("busy", 7), 4, Unavailable("busy", 3600)]

    async def call():
        times.append(clock.now - 1000)
        return answers.pop(0)

    assert [await line.ask(call) for _ in range(4)] == [1, 2, 3, 4]
    assert times == pytest.approx([0, 0.4, 0.9, 1.4, 8.4])
    for _ in range(2):
        with pytest.raises(NoAnswerError, match="long wait"):
            await line.ask(call)
    assert len(times) == 6


@pytest.mark.parametrize("count", [0, BATCH, BATCH + 1, 2 * BATCH + 7])
def test_batches_give_each_key_once(count):
    keys = [f"{n:05}" for n in range(count)]
    with closing(Scratch()) as scratch:
        scratch.add("a", [(key, value) for key in keys for value in (b"1", b"2", b"1")])
        scratch.mark("b", ["other"])
        assert [key for batch in scratch.batches("a") for key in batch] == keys
        assert len(list(scratch.values("a"))) == 2 * count
