"""Virtual time, and an event loop that never waits for the real one.

Time moves in ticks, and a long wait ends on a coarse grid of them. Purchases therefore wake
together, and share the pipeline's batches, while each wakes at times that follow from it alone.
"""

import asyncio
import math
import selectors
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from contextvars import Context
from datetime import UTC, datetime, timedelta
from typing import TypeVar, TypeVarTuple
from unittest.mock import patch

import time_machine

T = TypeVar("T")
Ts = TypeVarTuple("Ts")

START = datetime(2027, 1, 20, 8, tzinfo=UTC)
MINUTE, HOUR, DAY = 60, 3600, 86_400
# Not a whole second, so that no age equals a round limit but for the microseconds of `stir`.
TICK_MICROS = 1_013_000
TICK = TICK_MICROS / 1e6


def wake_tick(now: int, seconds: float) -> int:
    """When a wait ends: never early, and late by a tick or by half its length at most."""
    ticks = math.ceil(seconds / TICK)
    grid = 1 << max(ticks.bit_length() - 2, 0)
    return -(-(now + ticks) // grid) * grid


class Clock:
    def __init__(self) -> None:
        self.tick = 0
        self._micros = 0
        self._traveller: time_machine.Traveller | None = None

    @property
    def seconds(self) -> float:
        """Since the start."""
        return self.tick * TICK

    @property
    def now(self) -> datetime:
        return START + timedelta(microseconds=self.tick * TICK_MICROS + self._micros)

    def stir(self) -> None:
        """Two things that happen in one tick still get different times, in their order."""
        self._micros += 2
        if self._traveller:
            self._traveller.move_to(self.now.timestamp())

    def move_to(self, tick: int) -> None:
        if tick > self.tick:
            self.tick, self._micros = tick, 0
            self.stir()

    @contextmanager
    def in_force(self) -> Iterator[None]:
        with (
            time_machine.travel(START.timestamp(), tick=False) as self._traveller,
            patch("time.monotonic", lambda: self.seconds),
        ):
            yield


class _NoSockets(selectors.SelectSelector):
    def __init__(self, on_idle: Callable[[float | None], None]) -> None:
        super().__init__()
        self._on_idle = on_idle

    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        if timeout != 0:
            self._on_idle(timeout)
        return []


class VirtualLoop(asyncio.SelectorEventLoop):
    """One task drives it: it awaits `idle`, and moves the clock. Nothing runs on a thread."""

    def __init__(self, clock: Clock) -> None:
        super().__init__(_NoSockets(self._on_idle))
        self._clock = clock
        self._driver: asyncio.Future[int | None] | None = None

    def time(self) -> float:
        return self._clock.seconds

    def call_at(
        self,
        when: float,
        callback: Callable[[*Ts], object],
        *args: *Ts,
        context: Context | None = None,
    ) -> asyncio.TimerHandle:
        on_a_tick = math.ceil(when / TICK - 1e-6) * TICK
        return super().call_at(on_a_tick - 1e-4, callback, *args, context=context)

    def run_in_executor(
        self, executor: Executor | None, func: Callable[[*Ts], T], *args: *Ts
    ) -> "asyncio.Future[T]":
        future = self.create_future()
        try:
            future.set_result(func(*args))
        except Exception as error:
            future.set_exception(error)
        return future

    async def idle(self) -> int | None:
        """Returns once every other task waits, with the tick by which to look at the timers."""
        self._driver = self.create_future()
        return await self._driver

    def _on_idle(self, timeout: float | None) -> None:
        driver, self._driver = self._driver, None
        if driver is None:
            raise RuntimeError("the task that moves the clock is itself waiting for it")
        driver.set_result(None if timeout is None else self._clock.tick + math.ceil(timeout / TICK))
