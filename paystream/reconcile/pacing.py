"""Asking one provider many questions, beside the sinks' own calls."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from typing import NamedTuple, TypeVar

from paystream.effects.gate import FAILURES_TO_OPEN, Gate
from paystream.effects.model import NotYet, Unavailable
from paystream.errors import CallError, UnavailableError

T = TypeVar("T")

MAX_AT_ONCE = 8
MAX_WAIT_SECONDS = 60
_TRIES = 3


class Pace(NamedTuple):
    at_once: int
    per_second: float | None = None


class NoAnswerError(UnavailableError):
    """A provider gave no usable answer."""


class Line:
    def __init__(self, pace: Pace, first_pause: float) -> None:
        self._slots = asyncio.Semaphore(min(pace.at_once, MAX_AT_ONCE))
        self._gate = Gate(first_pause, pace.per_second)
        self._first_pause = first_pause
        self._quiet_until = 0.0
        self._failures = 0
        self._given_up: str | None = None

    async def ask(self, call: Callable[[], Awaitable[T | NotYet | Unavailable]]) -> T:
        """The call must only read, because an outage has it made again."""
        async with self._slots:
            for number in range(_TRIES):
                await self._turn()
                try:
                    said = await call()
                except (CallError, UnavailableError) as error:
                    said = Unavailable(str(error))
                if isinstance(said, NotYet):  # about this question alone
                    raise NoAnswerError(said.reason)
                if not isinstance(said, Unavailable):
                    self._failures = 0
                    return said
                reason = said.reason
                self._hold_back(said, self._first_pause * 2**number)
            self._failures += 1
            if self._failures >= FAILURES_TO_OPEN:
                self._given_up = reason
            raise NoAnswerError(reason)

    def _hold_back(self, outage: Unavailable, pause: float) -> None:
        wait = outage.retry_after or pause
        if wait > MAX_WAIT_SECONDS:
            self._given_up = f"{outage.reason}, and asked for a long wait"
        self._quiet_until = max(self._quiet_until, time.monotonic() + wait)

    async def _turn(self) -> None:
        while self._given_up is None:
            now = time.monotonic()
            wait = max(self._gate.wait(now), self._quiet_until - now)
            if wait <= 0:
                self._gate.took(1, now)
                return
            await asyncio.sleep(wait)
        raise NoAnswerError(self._given_up)
