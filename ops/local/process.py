"""A child process that cannot outlive its parent."""

import random
import shutil
import signal
import socket
import subprocess
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

import psutil

from paystream.errors import SetupError

LOOPBACK = "127.0.0.1"
SETPRIV = shutil.which("setpriv")

_handed_out: set[int] = set()


class Child:
    """Start it from a thread that lives as long as it should: Linux ties it to that thread."""

    def __init__(
        self,
        name: str,
        command: Sequence[str | Path],
        folder: Path,
        env: Mapping[str, str] | None = None,
        *,
        stop_signal: signal.Signals = signal.SIGTERM,
        orphan_signal: signal.Signals = signal.SIGKILL,
        privileges: Sequence[str] = (),
    ) -> None:
        self.name = name
        self.log = folder / f"{name}.log"
        self._pid_file = folder / f"{name}.pid"
        self._folder = folder
        self._env = env
        self._stop_signal = stop_signal
        self._orphan_signal = orphan_signal
        tether = [SETPRIV, *privileges, "--pdeathsig", orphan_signal.name] if SETPRIV else []
        self._command = [*tether, *map(str, command)]
        self._process: subprocess.Popen[bytes] | None = None

    @property
    def pid(self) -> int:
        assert self._process is not None
        return self._process.pid

    @property
    def exit_code(self) -> int | None:
        return self._process.poll() if self._process else None

    @property
    def is_running(self) -> bool:
        return self._process is not None and self.exit_code is None

    def start(self) -> None:
        self._folder.mkdir(parents=True, exist_ok=True)
        self.end_leftover()
        self._process = self._launch()
        self._pid_file.write_text(f"{self.pid} {psutil.Process(self.pid).create_time()}")

    def _launch(self) -> subprocess.Popen[bytes]:
        with self.log.open("ab") as log:
            # In its own session, so Ctrl-C reaches only the parent, which stops things in order.
            return subprocess.Popen(
                self._command,
                cwd=self._folder,
                env=self._env,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )

    def wait_until(self, is_ready: Callable[[], bool], seconds: float = 120) -> None:
        deadline = time.monotonic() + seconds
        while not is_ready():
            if not self.is_running or time.monotonic() > deadline:
                raise SetupError(
                    f"{self.name} did not start. {self.log} ends:\n{self.last_lines()}"
                )
            time.sleep(0.05)

    def last_lines(self) -> str:
        return "\n".join(self.log.read_text(errors="replace").splitlines()[-8:])

    def send(self, number: signal.Signals) -> None:
        if self._process:
            self._process.send_signal(number)

    def kill(self) -> None:
        self.stop(self._orphan_signal)

    def stop(self, number: signal.Signals | None = None, seconds: float = 40) -> None:
        if self._process is None:
            return
        self.send(number or self._stop_signal)
        self.send(signal.SIGCONT)
        try:
            self._process.wait(seconds)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()
        self._pid_file.unlink(missing_ok=True)

    def end_leftover(self) -> None:
        """End the one that a killed parent left. Its start time proves that the id is still its."""
        with suppress(FileNotFoundError, ValueError, psutil.Error):
            pid, started_at = self._pid_file.read_text().split()
            leftover = psutil.Process(int(pid))
            if abs(leftover.create_time() - float(started_at)) < 0.05:
                leftover.send_signal(self._orphan_signal)
                deadline = time.monotonic() + 30
                while leftover.status() != psutil.STATUS_ZOMBIE and time.monotonic() < deadline:
                    time.sleep(0.05)


def free_port(remembered_in: Path | None = None) -> int:
    """A free loopback port: the one from last time if possible, so that clients can reconnect."""
    if remembered_in:
        with suppress(OSError, ValueError):
            return _reserve(int(remembered_in.read_text()))
    for port in random.SystemRandom().sample(range(20000, 32000), 200):  # below the ephemeral ones
        if port not in _handed_out:
            with suppress(OSError):
                with socket.socket() as probe:
                    probe.bind((LOOPBACK, port))
                _reserve(port)
                if remembered_in:
                    remembered_in.write_text(str(port))
                return port
    raise SetupError("no loopback port is free")


def _reserve(port: int) -> int:
    """A minute in TIME_WAIT fails another process's probe, but not a server's SO_REUSEADDR bind."""
    address = (LOOPBACK, port)
    with socket.create_server(address) as server, socket.create_connection(address):
        server.accept()[0].close()
    _handed_out.add(port)
    return port


def is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((LOOPBACK, port)) == 0
