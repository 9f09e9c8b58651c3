"""A role as a child process, started as it would be in production."""

import os
import signal
import sys
from collections.abc import Iterable, Mapping
from http.client import HTTPConnection, HTTPException
from pathlib import Path

from ops.local.process import LOOPBACK, Child, free_port
from paystream.settings import Settings

COMMAND = (sys.executable, "-P", "-m", "ops.cli")


class RoleProcess(Child):
    def __init__(
        self,
        role: str,
        settings: Mapping[str, str],
        folder: Path,
        name: str | None = None,
        command: Iterable[str] = COMMAND,
        port: int | None = None,
        options: Iterable[str] = (),
    ) -> None:
        self.role = role
        self.port = port or free_port()
        self.url = f"http://{LOOPBACK}:{self.port}"
        arguments = [*command, "run", role, "--port", str(self.port), *options]
        super().__init__(name or role, arguments, folder, child_environment(settings))

    def get(self, path: str) -> tuple[int, bytes]:
        """The status is 0 if it did not answer."""
        connection = HTTPConnection(LOOPBACK, self.port, timeout=10)
        try:
            connection.request("GET", path)
            response = connection.getresponse()
            return response.status, response.read()
        except (OSError, HTTPException):
            return 0, b""
        finally:
            connection.close()

    def is_ready(self) -> bool:
        return self.get("/readyz")[0] == 200

    def wait_ready(self) -> None:
        self.wait_until(self.is_ready)


def child_environment(settings: Mapping[str, str]) -> dict[str, str]:
    """Exactly these settings, whatever this process has. Paths survive a change of folder."""
    inherited = {k: v for k, v in os.environ.items() if k.lower() not in Settings.model_fields}
    return inherited | {
        name: str(Path(value).absolute()) if name.endswith(("_FILE", "_DIR")) else value
        for name, value in settings.items()
    }


def stop_all(children: Iterable[Child]) -> None:
    """They drain side by side."""
    children = list(children)
    for child in children:
        child.send(signal.SIGTERM)
    for child in children:
        child.stop(signal.SIGCONT)
