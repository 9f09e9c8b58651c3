"""A process that dies between two of its steps. A step is a database session or an outside call."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass


class Death(BaseException):
    """No handler of the product catches it, and no `finally` gets another step done."""


@dataclass
class _Life:
    steps_left: int


_life: ContextVar[_Life | None] = ContextVar("life", default=None)


@contextmanager
def dying_after(steps: int | None) -> Iterator[None]:
    """With None, the block lives."""
    token = _life.set(None if steps is None else _Life(steps))
    try:
        yield
    finally:
        _life.reset(token)


def take_step() -> None:
    if life := _life.get():
        life.steps_left -= 1
        if life.steps_left < 0:
            raise Death
