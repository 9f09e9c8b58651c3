"""Waiting and retrying in ways that a shutdown can interrupt."""

import asyncio
from collections.abc import Awaitable, Callable, Coroutine
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any, TypeVar

from paystream.errors import UnavailableError
from paystream.logs import log

T = TypeVar("T")


async def wait_for_event(event: asyncio.Event, seconds: float) -> bool:
    if not event.is_set():
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await event.wait()
    return event.is_set()


async def until_available(action: Callable[[], Awaitable[T]], give_up: Callable[[], bool]) -> T:
    """Repeat an action through an outage. Raises the last UnavailableError on giving up."""
    pause = 0.1
    while True:
        try:
            return await action()
        except UnavailableError as error:
            if give_up():
                raise
            log.warning("unavailable, trying again", error=str(error))
        await asyncio.sleep(pause)
        pause = min(pause * 2, 2.0)


async def poll(
    read: Callable[[], Awaitable[T]], is_final: Callable[[T], bool], seconds: float
) -> T:
    """The first final value, else the last one read in that time. Nothing is held in between."""
    pause, loop = 0.05, asyncio.get_running_loop()
    deadline = loop.time() + seconds
    while not is_final(value := await read()) and loop.time() < deadline:
        await asyncio.sleep(pause)
        pause = min(pause * 1.5, 0.5)
    return value


async def repeat(
    action: Callable[[], Awaitable[object]], every: float, stopping: asyncio.Event
) -> None:
    """Run a chore until shutdown. An outage only postpones it."""
    while not stopping.is_set():
        try:
            await action()
        except UnavailableError as error:
            log.warning("unavailable, trying again", error=str(error))
            await wait_for_event(stopping, 1)
        await wait_for_event(stopping, every)


def run_to_its_end(work: Coroutine[Any, Any, T]) -> T:
    """For a blocking function, which may itself have been called from a running loop."""
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        pass
    else:
        with ThreadPoolExecutor(1) as thread:
            return thread.submit(asyncio.run, work).result()
    return asyncio.run(work)
