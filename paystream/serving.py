"""What every role does alike: serve its port, report its health, and drain on a signal."""

import asyncio
import gc
import signal
import socket
import time
from collections.abc import Awaitable, Callable, Iterator, MutableMapping
from contextlib import contextmanager
from typing import Any, TypeVar

import msgspec
import uvicorn
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from paystream import tracing
from paystream.errors import SetupError, UnavailableError
from paystream.logs import log
from paystream.settings import Settings
from paystream.waiting import until_available

T = TypeVar("T")
Scope = MutableMapping[str, Any]
Receive = Callable[[], Awaitable[Scope]]
Send = Callable[[Scope], Awaitable[None]]
App = Callable[[Scope, Receive, Send], Awaitable[None]]

DRAIN_SECONDS = 25
_LIVENESS_PATHS = ("/healthz", "/up")  # a Rails app's monitors ask for the second


class Role:
    """A process's job. `serve` calls `start` once, then `run`, and `close` whatever happens."""

    def __init__(self, settings: Settings) -> None:
        """Check the settings here, and raise SetupError before anything is opened."""
        self.settings = settings

    async def start(self) -> None:
        """Connect and check. Called again while it raises UnavailableError."""

    async def run(self, stopping: asyncio.Event) -> None:
        """Work until `stopping` is set, then finish what is in flight and return."""
        await stopping.wait()

    async def close(self) -> None:
        pass

    async def check(self) -> None:
        """Raise UnavailableError if the role cannot do its job now."""

    def raise_if_stuck(self) -> None:
        """Raise UnavailableError if a restart might help. It must not wait for anything."""

    async def metrics(self) -> bytes:
        return generate_latest()

    async def handle(self, scope: Scope, receive: Receive, send: Send) -> None:
        await respond(send, 404, {"error": "no such route"})


async def serve(
    role: Role,
    listener: socket.socket,
    vet: Callable[[], Awaitable[None]] | None = None,
    *,
    is_extra: bool = False,
) -> None:
    """`vet` may refuse the role, between its start and its first work.

    One that `is_extra` shares its socket with another process, and leaves every caller to that
    one until it has started.
    """
    stopping = stop_on_signals()
    tracing.start(role.settings, type(role).__name__.strip("_").lower())
    front = _Front(role, stopping)
    server = quiet_server(front)
    serving = None if is_extra else asyncio.create_task(server.serve([listener]))
    try:
        await started(role.start, role.settings, stopping)
        if vet:
            await vet()
        front.started = True
        serving = serving or asyncio.create_task(server.serve([listener]))
        gc.freeze()  # start-up's objects live for good, and full collections would walk them
        log.info("started", port=listener.getsockname()[1])
        await role.run(stopping)
    except UnavailableError:
        if not stopping.is_set():
            raise
    finally:
        server.should_exit = True
        if serving:
            await serving
        await role.close()
        await asyncio.to_thread(tracing.stop)
    log.info("stopped")


async def started(
    start: Callable[[], Awaitable[T]], settings: Settings, stopping: asyncio.Event
) -> T:
    deadline = time.monotonic() + settings.paystream_startup_wait_seconds
    return await until_available(start, lambda: stopping.is_set() or time.monotonic() > deadline)


def stop_on_signals() -> asyncio.Event:
    stopping = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, stopping.set)
    return stopping


def listen(host: str, port: int) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        return socket.create_server((host, port), family=family, backlog=4096)
    except OSError as error:
        raise SetupError(f"cannot listen on {host}, --port {port}: {error.strerror}") from None


def quiet_server(app: App) -> uvicorn.Server:
    # No access log: some providers' only secret is a token in the address.
    config = uvicorn.Config(
        app,
        interface="asgi3",
        http="httptools",
        ws="none",
        lifespan="off",
        access_log=False,
        log_config=None,
        proxy_headers=False,
        server_header=False,
        timeout_keep_alive=75,
        timeout_graceful_shutdown=DRAIN_SECONDS,
    )
    return _ServerWithoutSignals(config)


async def respond(
    send: Send,
    status: int,
    body: object,
    headers: tuple[tuple[bytes, bytes], ...] = (),
    content_type: bytes = b"application/json",
) -> None:
    data = body if isinstance(body, bytes) else msgspec.json.encode(body)
    headers = ((b"content-length", b"%d" % len(data)), *headers)
    if data:
        headers = ((b"content-type", content_type), *headers)
    await send({"type": "http.response.start", "status": status, "headers": headers})
    await send({"type": "http.response.body", "body": data})


class _ServerWithoutSignals(uvicorn.Server):
    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        yield


class _Front:
    def __init__(self, role: Role, stopping: asyncio.Event) -> None:
        self._role = role
        self._stopping = stopping
        self.started = False

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        path = scope["path"]
        if path in _LIVENESS_PATHS:
            await respond(send, *self._liveness())
        elif not self.started:
            await respond(send, 503, {"error": "starting"}, ((b"retry-after", b"5"),))
        elif path == "/readyz":
            await respond(send, *await self._readiness())
        elif path == "/metrics":
            text = await self._role.metrics()
            await respond(send, 200, text, content_type=CONTENT_TYPE_LATEST.encode())
        else:
            await self._role.handle(scope, receive, send)

    def _liveness(self) -> tuple[int, dict[str, str]]:
        try:
            if self.started:  # until then, start-up has its own limit
                self._role.raise_if_stuck()
        except UnavailableError as error:
            return 503, {"error": str(error)}
        return 200, {"status": "alive"}

    async def _readiness(self) -> tuple[int, dict[str, str]]:
        if self._stopping.is_set():
            return 503, {"error": "stopping"}
        try:
            await self._role.check()
        except UnavailableError as error:
            return 503, {"error": str(error)}
        return 200, {"status": "ready"}
