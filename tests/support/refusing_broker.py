"""A proxy that makes a real broker refuse a producer's first batch and take its second.

A broker does that when it becomes a partition's leader between the two.
"""

import asyncio
from contextlib import asynccontextmanager, suppress

from ops.local.process import LOOPBACK

PRODUCE = b"\0\0"


class RefusingBroker:
    def __init__(self, broker, topic):
        self._host, port = broker.split(":")
        self._port, self._topic = int(port), topic.encode()
        self._batches = []
        self._connections = []
        self.has_first_batch = asyncio.Event()

    @asynccontextmanager
    async def listening(self):
        server = await asyncio.start_server(self._connect, LOOPBACK, 0)
        self._own_port = server.sockets[0].getsockname()[1]
        try:
            yield f"{LOOPBACK}:{self._own_port}"
        finally:
            server.close()
            for to_client, _ in self._connections:
                to_client.close()
            await asyncio.gather(*(task for _, task in self._connections))

    async def _connect(self, from_client, to_client):
        self._connections.append((to_client, asyncio.current_task()))
        from_broker, to_broker = await asyncio.open_connection(self._host, self._port)
        await asyncio.gather(
            _relay(from_client, to_broker, self._request),
            _relay(from_broker, to_client, self._response),
        )

    def _request(self, frame):
        if frame[4:6] != PRODUCE or len(self._batches) == 2:
            return frame
        self._batches.append(frame)
        self.has_first_batch.set()
        if len(self._batches) == 1:
            return b""
        unknown_topic = b"x" * len(self._topic)
        return self._batches[0].replace(self._topic, unknown_topic) + frame

    def _response(self, frame):
        """The broker's own address would lead the producer past the proxy."""
        host = self._host.encode()
        return frame.replace(host + self._port.to_bytes(4), host + self._own_port.to_bytes(4))


async def _relay(reader, writer, change):
    try:
        with suppress(asyncio.IncompleteReadError, ConnectionError):
            while True:
                size = await reader.readexactly(4)
                writer.write(change(size + await reader.readexactly(int.from_bytes(size))))
    finally:
        writer.close()
