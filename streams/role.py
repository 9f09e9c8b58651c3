"""The stream worker as a process. Faust runs without its own worker, whose spinner is costly."""

import asyncio
import fcntl
import logging
import time
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import IO

from paystream.errors import SetupError, UnavailableError, describe
from paystream.kafka.admin import Admin
from paystream.kafka.publisher import Publisher
from paystream.kafka.registry import open_codec
from paystream.serving import Role
from paystream.settings import Settings
from paystream.waiting import wait_for_event
from schemas.topics import JOIN_TABLES, TOPICS
from streams.app import create_app

# Faust's recovery ends without a word when one of its requests times out, after 90 seconds. So does
# its fetch loop, when anything in it is cancelled.
_STALL_SECONDS = 120
_STOP_SECONDS = 10


class Streams(Role):
    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        settings.require("KAFKA_BOOTSTRAP_SERVERS")
        self._admin = Admin(settings)
        self._lock: IO[str] | None = None
        logging.getLogger("faust").setLevel(logging.ERROR)

    async def start(self) -> None:
        await asyncio.to_thread(self._admin.check_topics, TOPICS.values())
        codec = await asyncio.to_thread(open_codec, self.settings)
        # Tables that were built from other topics must not be taken for these.
        ids = [await asyncio.to_thread(self._admin.topic_id, topic) for topic in JOIN_TABLES]
        state_dir = self._own_folder(self.settings.paystream_state_dir / "-".join(ids))
        self._publisher = Publisher(self.settings, codec)
        self._app, self._consumer = create_app(self.settings, self._publisher, state_dir)

    async def run(self, stopping: asyncio.Event) -> None:
        starting = asyncio.create_task(self._app.start())
        try:
            while not await wait_for_event(stopping, 0.5):
                self._raise_if_broken(starting)
            await self._consumer.drain()
        finally:
            with suppress(TimeoutError):
                await asyncio.wait_for(asyncio.shield(self._app.stop()), _STOP_SECONDS)
            starting.cancel()
            self._publisher.close()

    async def check(self) -> None:
        if not self._consumer.is_steady:
            raise UnavailableError("joining the group, or restoring tables")
        await asyncio.to_thread(self._admin.metadata, 2)

    def _raise_if_broken(self, starting: "asyncio.Task[None]") -> None:
        crash = self._app.crash_reason or self._consumer.crash_reason
        crash = crash or (starting.exception() if starting.done() else None)
        if crash:
            raise UnavailableError(f"Faust stopped: {describe(crash)}")
        stalled_for = time.monotonic() - self._consumer.progressed_at
        if stalled_for > _STALL_SECONDS + self.settings.paystream_publish_timeout_seconds:
            stuck = "the join" if self._consumer.is_steady else "a rebalance"
            raise UnavailableError(f"{stuck} made no progress for {stalled_for:.0f} s")

    def _own_folder(self, parent: Path) -> Path:
        """Workers that share a state folder each take the first free one inside it."""
        for number in count():
            folder = parent / f"worker-{number}"
            try:
                folder.mkdir(parents=True, exist_ok=True)
                self._lock = (folder / "lock").open("w")
                fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
            except BlockingIOError:
                continue
            except OSError as error:
                raise SetupError(f"PAYSTREAM_STATE_DIR: {error.strerror}: {parent}") from None
        return folder
