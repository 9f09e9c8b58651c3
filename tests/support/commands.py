"""Runs `paystream` commands as forks of a process that has done the imports already.

The imports take far longer than most commands. Each still has a process of its own.
"""

import multiprocessing
import os
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

_forks = multiprocessing.get_context("forkserver")
_forks.set_forkserver_preload(
    ["pytest", "ops.cli.commands", "paystream.operating.desk", "paystream.migrate", __name__]
)


def run_forked(arguments, env, cwd):
    with TemporaryDirectory() as folder:
        outputs = [Path(folder, name) for name in ("stdout", "stderr")]
        process = _forks.Process(target=_run, args=(arguments, env, cwd, outputs), daemon=True)
        process.start()
        process.join()
        texts = (path.read_text() for path in outputs)
        return subprocess.CompletedProcess(arguments, process.exitcode, *texts)


def _run(arguments, env, cwd, outputs):
    from ops.cli import main

    for descriptor, path in enumerate(outputs, 1):
        os.dup2(os.open(path, os.O_WRONLY | os.O_CREAT), descriptor)
    os.environ.clear()
    os.environ.update(env)
    os.chdir(cwd)
    sys.argv = ["paystream", *arguments]
    main()
