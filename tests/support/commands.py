"""Runs `paystream` commands and roles as forks of a process that has done the imports already.

The imports take far longer than most commands. Each still has a process of its own.
"""

import ctypes
import multiprocessing
import os
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from ops.local.deployment import ROLES
from ops.local.roles import COMMAND, RoleProcess

_PR_SET_PDEATHSIG = 1

_forks = multiprocessing.get_context("forkserver")
_forks.set_forkserver_preload(
    [
        *("pytest", "ops.cli.commands", "paystream.operating.desk", "paystream.migrate", __name__),
        *(f"{role}.role" for role in ROLES),
    ]
)


def run_forked(arguments, env, cwd):
    with TemporaryDirectory() as folder:
        outputs = [Path(folder, name) for name in ("stdout", "stderr")]
        code = _Fork(arguments, env, cwd, outputs).wait()
        return subprocess.CompletedProcess(arguments, code, *(it.read_text() for it in outputs))


class ForkedRole(RoleProcess):
    """Another program, such as an older release, is started as usual."""

    def _launch(self):
        at = self._command.index("run")
        if tuple(self._command[max(at - len(COMMAND), 0) : at]) != COMMAND:
            return super()._launch()
        self.log.touch()
        return _Fork(self._command[at:], self._env, self._folder, [self.log, self.log])


class _Fork:
    """As much of `Popen` as a `Child` uses."""

    def __init__(self, *what):
        self._process = _forks.Process(target=_run, args=what, daemon=True)
        self._process.start()
        self.pid = self._process.pid

    def poll(self):
        return self._process.exitcode

    def wait(self, seconds=None):
        self._process.join(seconds)
        if self.poll() is None:
            raise subprocess.TimeoutExpired("paystream", seconds)
        return self.poll()

    def send_signal(self, number):
        if self.poll() is None:
            with suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def kill(self):
        self.send_signal(signal.SIGKILL)


def _run(arguments, env, cwd, outputs):
    from ops.cli import main

    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    for descriptor, path in enumerate(outputs, 1):
        os.dup2(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_APPEND), descriptor)
    os.environ.clear()
    os.environ.update(env)
    sys.path[:0] = filter(None, env.get("PYTHONPATH", "").split(os.pathsep))
    os.chdir(cwd)
    sys.argv = ["paystream", *arguments]
    main()
