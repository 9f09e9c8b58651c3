"""A load generator that costs little, because it shares the cores with what it measures."""

import asyncio
import time
from collections.abc import Iterable, Mapping, Sequence
from itertools import count
from typing import NamedTuple

import httptools

from ops.local.process import LOOPBACK
from ops.sandbox.webhooks import Webhook, card, card_line, p2m, synced

CONNECTIONS = 128

_orders = count(1)


class SampleCart(NamedTuple):
    order: int
    webhooks: tuple[Webhook, ...]


def new_carts(how_many: int) -> list[SampleCart]:
    """Each is a payment, its card and its order: three webhooks, one Save and one Post."""
    carts = []
    for _ in range(how_many):
        order = next(_orders)
        token, line_id = f"ct_{order * 2654435761 % 2**32:08x}", f"L{order}"
        webhooks = p2m(token, card_line(line_id)), card(token, line_id), synced(token, order)
        carts.append(SampleCart(order, webhooks))
    return carts


def on_the_wire(carts: Iterable[SampleCart], settings: Mapping[str, str]) -> list[bytes]:
    return [
        http_request(webhook.path, webhook.body, webhook.headers(settings))
        for cart in carts
        for webhook in cart.webhooks
    ]


def http_request(path: str, body: bytes, headers: Mapping[str, str]) -> bytes:
    lines = "".join(f"{name}: {value}\r\n" for name, value in headers.items())
    head = f"POST {path} HTTP/1.1\r\nHost: {LOOPBACK}\r\n{lines}Content-Length: {len(body)}\r\n\r\n"
    return head.encode() + body


async def flood(
    ports: Sequence[int], requests: Sequence[bytes], connections: int = CONNECTIONS
) -> None:
    """As fast as the server answers."""
    remaining = iter(requests)
    pool = await _connect(ports, connections)

    async def keep_sending(connection: _Connection) -> None:
        for request in remaining:
            await connection.send(request)
        connection.close()

    await asyncio.gather(*map(keep_sending, pool))


async def paced(ports: Sequence[int], requests: Sequence[bytes], per_second: float) -> list[float]:
    """On a fixed schedule, whatever the server does. Returns when each request was due."""
    idle: asyncio.Queue[_Connection] = asyncio.Queue()
    pool = await _connect(ports, CONNECTIONS)
    for connection in pool:
        idle.put_nowait(connection)

    async def send(request: bytes) -> None:
        connection = await idle.get()
        await connection.send(request)
        idle.put_nowait(connection)

    began = time.time() + 0.05
    schedule = [began + number / per_second for number in range(len(requests))]
    async with asyncio.TaskGroup() as group:
        for due, request in zip(schedule, requests, strict=True):
            await asyncio.sleep(due - time.time())
            group.create_task(send(request))
    for connection in pool:
        connection.close()
    return schedule


async def _connect(ports: Sequence[int], connections: int) -> list["_Connection"]:
    connect = asyncio.get_running_loop().create_connection
    return [
        (await connect(_Connection, LOOPBACK, ports[number % len(ports)]))[1]
        for number in range(connections)
    ]


class _Connection(asyncio.Protocol):
    def __init__(self) -> None:
        self._parser = httptools.HttpResponseParser(self)
        self._answer: asyncio.Future[None] | None = None

    def send(self, request: bytes) -> "asyncio.Future[None]":
        self._answer = asyncio.get_running_loop().create_future()
        self._transport.write(request)
        return self._answer

    def close(self) -> None:
        self._transport.close()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport: asyncio.Transport = transport  # type: ignore[assignment]

    def data_received(self, data: bytes) -> None:
        self._parser.feed_data(data)

    def on_message_complete(self) -> None:
        status = self._parser.get_status_code()
        self._finish(None if status < 300 else RuntimeError(f"the server answered {status}"))

    def connection_lost(self, exc: Exception | None) -> None:
        self._finish(ConnectionError("the server hung up"))

    def _finish(self, error: Exception | None) -> None:
        if self._answer and not self._answer.done():
            self._answer.set_exception(error) if error else self._answer.set_result(None)
