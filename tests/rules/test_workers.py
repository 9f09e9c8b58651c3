import asyncio
import sys
from contextlib import closing

import psutil

from ingress import workers
from paystream.serving import listen
from tests.support.rig import until

DEAF = """import os, signal, sys, time
signal.signal(signal.SIGTERM, signal.SIG_IGN)
os.mkdir(f"{sys.argv[1]}/{os.getpid()}")
time.sleep(600)"""


async def test_a_worker_that_does_not_drain_in_time_is_killed(monkeypatch, tmp_path):
    monkeypatch.setattr(workers, "_EXIT_SECONDS", 0)
    stopping, command = asyncio.Event(), [sys.executable, "-c", DEAF, str(tmp_path)]
    with (
        listen("127.0.0.1", 0) as listener,
        closing(workers._Others(1, command, listener)) as others,
    ):
        running = asyncio.create_task(others.keep_running(stopping))
        [worker] = await until(lambda: list(tmp_path.iterdir()))
        stopping.set()
        await running
        assert psutil.pid_exists(int(worker.name))
    assert not psutil.pid_exists(int(worker.name))
