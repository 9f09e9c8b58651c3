"""CPU time, as the operating system counts it."""

from contextlib import suppress

import psutil


def family_seconds(pid: int) -> float:
    """Of a process and its children, with those that have ended."""
    parent = psutil.Process(pid)
    seconds = 0.0
    for process in (parent, *parent.children()):
        with suppress(psutil.NoSuchProcess):
            seconds += sum(process.cpu_times()[:4])
    return seconds
