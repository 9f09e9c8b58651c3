"""A TCP proxy on loopback that can fall silent while it keeps its connections open."""

import asyncio
import threading
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Literal, Self

from ops.local.process import LOOPBACK, free_port

Way = Literal["to the server", "to the client"]
BOTH_WAYS: tuple[Way, ...] = ("to the server", "to the client")


@dataclass(eq=False)
class _Link:
    cut: set[Way]
    ends: list[asyncio.StreamWriter] = field(default_factory=list)


class Proxy:
    """Use it in `with`. It has a thread of its own. New connections go to `target`, a port."""

    def __init__(self, target: int, port: int | None = None) -> None:
        self.target = target
        self.port = port or free_port()
        self._cut: set[Way] = set()
        self._links: set[_Link] = set()
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)

    def cut(self, ways: Collection[Way] = BOTH_WAYS) -> None:
        """Swallow what goes these ways, a close included, on open connections and new ones."""
        self._cut = set(ways)
        for link in list(self._links):
            link.cut.update(ways)

    def mend(self) -> None:
        """New connections work again. Those that were cut stay open and silent for good."""
        self._cut = set()

    def __enter__(self) -> Self:
        opening = asyncio.start_server(self._serve, LOOPBACK, self.port)
        self._thread.start()
        self._server = asyncio.run_coroutine_threadsafe(opening, self._loop).result()
        return self

    def __exit__(self, *_exception: object) -> None:
        asyncio.run_coroutine_threadsafe(self._close(), self._loop).result()
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    async def _close(self) -> None:
        self._server.close()
        for link in self._links:
            for end in link.ends:
                end.transport.abort()
        others = asyncio.all_tasks() - {asyncio.current_task()}
        await asyncio.gather(*others, return_exceptions=True)

    async def _serve(self, asked: asyncio.StreamReader, client: asyncio.StreamWriter) -> None:
        self._links.add(link := _Link(set(self._cut), [client]))
        try:
            with suppress(OSError):
                answered, server = await asyncio.open_connection(LOOPBACK, self.target)
                link.ends.append(server)
                await asyncio.gather(
                    _forward(link, "to the server", asked, server),
                    _forward(link, "to the client", answered, client),
                )
        finally:
            self._links.discard(link)
            for end in link.ends:
                end.close()


async def _forward(
    link: _Link, way: Way, source: asyncio.StreamReader, sink: asyncio.StreamWriter
) -> None:
    with suppress(OSError):
        while data := await source.read(1 << 16):
            if way not in link.cut:
                sink.write(data)
                await sink.drain()
    if way not in link.cut:
        sink.close()
