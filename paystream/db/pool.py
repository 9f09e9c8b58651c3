"""A few connections, each opened when it is first needed and dropped when it is in doubt.

SQLAlchemy's pool cost as much as two statements at each use.
"""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable

from paystream.db.pipeline import Pipeline
from paystream.errors import UnavailableError

_WAIT_SECONDS = 30


class Pool:
    def __init__(self, connect: Callable[[], Awaitable[Pipeline]], size: int) -> None:
        self._connect = connect
        self._turns = asyncio.Semaphore(size)
        self._idle: deque[Pipeline] = deque()
        self.in_use = 0

    async def take(self) -> Pipeline:
        try:
            async with asyncio.timeout(_WAIT_SECONDS if self._turns.locked() else None):
                await self._turns.acquire()
        except TimeoutError:
            raise UnavailableError("no PostgreSQL connection became free") from None
        try:
            taken = self._idle.popleft() if self._idle else await self._connect()
        except BaseException:
            self._turns.release()
            raise
        self.in_use += 1
        return taken

    def give_back(self, pipeline: Pipeline) -> None:
        if pipeline.is_at_rest:
            self._idle.append(pipeline)
        else:
            pipeline.close()  # broken, or interrupted; the server rolls back what was open
        self.in_use -= 1
        self._turns.release()

    def close(self) -> None:
        while self._idle:
            self._idle.pop().close()
