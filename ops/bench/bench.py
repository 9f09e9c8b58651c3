"""What the measurements share: the servers, the peers' environment, and alternating runs."""

import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path
from statistics import median
from typing import Any

from ops.local.deployment import Deployment, deployment
from ops.local.infra import Infra, isolated
from ops.local.process import Child
from ops.local.roles import COMMAND, child_environment
from ops.terminal import notes

ROOT = Path(__file__).parents[2]
_REQUIREMENTS = Path(__file__).parent / "peers" / "requirements.txt"

_numbers = count(1)


class IncorrectResultError(Exception):
    """A contender was fast at doing the wrong thing."""


@dataclass
class Bench:
    infra: Infra
    folder: Path
    rounds: int
    ratios: dict[str, float] = field(default_factory=dict)
    runs: dict[str, Any] = field(default_factory=dict)
    """The raw figures behind the ratios."""

    @contextmanager
    def deployment(self, *roles: str, **settings: str) -> Iterator[Deployment]:
        """With the shipped settings."""
        folder = self.folder / f"deployment-{next(_numbers)}"
        with (
            isolated(self.infra.settings) as scratch,
            deployment(scratch | settings, folder) as running,
        ):
            running.start(*roles)
            yield running

    @contextmanager
    def peer(self, running: Deployment, module: str, *arguments: object) -> Iterator[Child]:
        command = [str(_peers_python()), "-m", f"ops.bench.peers.{module}", *map(str, arguments)]
        env = child_environment(running.settings) | {"PYTHONPATH": str(ROOT)}
        child = Child(f"{module}-{next(_numbers)}", command, running.folder, env)
        child.start()
        try:
            yield child
        finally:
            child.kill()

    def alternate(
        self, what: str, contenders: Mapping[str, Callable[[], float]]
    ) -> dict[str, float]:
        """Run them in turn, several times, and return each one's median."""
        figures: dict[str, list[float]] = {name: [] for name in contenders}
        for _ in range(self.rounds):
            for name, measure in contenders.items():
                figures[name].append(round(measure(), 2))
                notes.print(f"  {what}, {name}: {figures[name][-1]}")
        self.runs[what] = figures
        return {name: median(values) for name, values in figures.items()}


def check(holds: object, what: str) -> None:
    if not holds:
        raise IncorrectResultError(what)


def peak_mb(child: Child) -> float:
    status = Path(f"/proc/{child.pid}/status").read_text()
    return round(int(status.partition("VmHWM:")[2].split()[0]) / 1024, 1)


def peak_of_a_command(running: Deployment, *words: str) -> float:
    """In MB."""
    run = Child(words[0], [*COMMAND, *words], running.folder, child_environment(running.settings))
    run.start()
    peak = 0.0
    try:
        while run.is_running:
            with suppress(OSError, IndexError):  # it has just ended
                peak = peak_mb(run)
            time.sleep(0.05)
    finally:
        run.kill()
    check(run.exit_code == 0, run.log.read_text())
    return peak


def _peers_python() -> Path:
    folder = ROOT / "build" / "peers"
    installed = folder / "requirements.txt"
    if not installed.exists() or installed.read_text() != _REQUIREMENTS.read_text():
        notes.print("Installing the peers into build/peers")
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
        subprocess.run([folder / "bin/pip", "install", "-q", "-r", _REQUIREMENTS], check=True)
        shutil.copy(_REQUIREMENTS, installed)
    return folder / "bin" / "python"
