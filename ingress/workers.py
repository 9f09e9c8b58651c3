"""One ingress as several processes on one port.

The first is an ordinary ingress. Once it has started it starts the others, which inherit its
socket, and it replaces any that ends. They count into files in one folder, so that whichever is
asked for `/metrics` gives the totals, with those of workers that are gone.
"""

import asyncio
import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Awaitable, Callable, Iterable, Sequence
from contextlib import closing, suppress
from typing import NoReturn

from prometheus_client import Metric, generate_latest
from prometheus_client.core import CounterMetricFamily
from prometheus_client.multiprocess import MultiProcessCollector

from ingress.role import Ingress
from paystream.cpu_time import family_seconds
from paystream.errors import SetupError
from paystream.logs import log
from paystream.serving import DRAIN_SECONDS, listen, serve
from paystream.settings import Settings
from paystream.waiting import wait_for_event

_PART = "_PAYSTREAM_WORKER"
"""`first`, or the descriptor of the socket that this worker has inherited."""
_FOLDER = "PROMETHEUS_MULTIPROC_DIR"
_LOOK_SECONDS = 1
_EXIT_SECONDS = DRAIN_SECONDS + 5


async def serve_as_workers(
    settings: Settings,
    address: tuple[str, int],
    count: int,
    command: Sequence[str],
    vet: Callable[[], Awaitable[None]],
) -> None:
    """`command` is the one that is running, and leads here again."""
    part = os.environ.get(_PART)
    if part is None:
        _start_again_with_a_folder(command)
    if part != "first":
        threading.Thread(target=_stop_with_the_first, daemon=True).start()
        await serve(_Ingress(settings), socket.socket(fileno=int(part)), vet, is_extra=True)
        return
    try:
        with closing(_Others(count - 1, command, listener := listen(*address))) as others:
            await serve(_Ingress(settings, others.keep_running), listener, vet)
    finally:
        shutil.rmtree(os.environ[_FOLDER], ignore_errors=True)


def _start_again_with_a_folder(command: Sequence[str]) -> NoReturn:
    """prometheus-client looks for it only when it is imported."""
    try:
        folder = tempfile.mkdtemp(prefix="paystream-metrics-")
    except OSError:
        raise SetupError("--workers needs a folder to write its metrics in: set TMPDIR") from None
    os.execve(command[0], list(command), os.environ | {_PART: "first", _FOLDER: folder})


def _stop_with_the_first() -> None:
    os.read(sys.stdin.fileno(), 1)  # it writes nothing, and its end closes the pipe
    os.kill(os.getpid(), signal.SIGTERM)


class _Ingress(Ingress):
    def __init__(self, settings: Settings, *jobs: Callable[[asyncio.Event], Awaitable[None]]):
        super().__init__(settings)
        self._jobs = jobs

    async def run(self, stopping: asyncio.Event) -> None:
        await asyncio.gather(super().run(stopping), *(job(stopping) for job in self._jobs))

    async def metrics(self) -> bytes:
        return generate_latest(_Counters())


class _Counters:
    def collect(self) -> Iterable[Metric]:
        """The gauges are the sinks', and would only show a zero for each worker."""
        yield from (it for it in MultiProcessCollector(None).collect() if it.type != "gauge")
        first = os.getpid() if os.environ[_PART] == "first" else os.getppid()
        yield CounterMetricFamily("process_cpu_seconds", "Of all workers.", family_seconds(first))


class _Others:
    def __init__(self, count: int, command: Sequence[str], listener: socket.socket) -> None:
        self._count = count
        self._command = command
        self._listener = listener
        self._workers: list[subprocess.Popen[bytes]] = []
        self._give_up_at = 0.0

    async def keep_running(self, stopping: asyncio.Event) -> None:
        self._workers = [self._start() for _ in range(self._count)]
        while not await wait_for_event(stopping, _LOOK_SECONDS):
            for number, worker in enumerate(self._workers):
                if worker.poll() is not None:
                    log.warning("restarting", process="worker", exit_code=worker.returncode)
                    worker.communicate()  # closes its pipe
                    self._workers[number] = self._start()
        self._give_up_at = time.monotonic() + _EXIT_SECONDS
        for worker in self._workers:
            worker.terminate()  # they drain while the first does

    def close(self) -> None:
        for worker in self._workers:
            with suppress(subprocess.TimeoutExpired):
                worker.wait(max(self._give_up_at - time.monotonic(), 0))
            worker.kill()
            worker.wait()

    def _start(self) -> "subprocess.Popen[bytes]":
        descriptor = self._listener.fileno()
        return subprocess.Popen(
            self._command,
            env=os.environ | {_PART: str(descriptor)},
            stdin=subprocess.PIPE,
            pass_fds=[descriptor],
        )
