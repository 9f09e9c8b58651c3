"""The sandbox shares one loop with the sender. On a starved machine it is a slow provider."""

import asyncio
import time

from ops.chaos.history import History, Span

STALL = "the sandbox is starved"
_BEAT_SECONDS = 0.1
_LATE_SECONDS = 1.0


async def record_stalls(history: History) -> None:
    """Until it is cancelled. Run it on the sandbox's loop."""
    while True:
        began = time.monotonic()
        await asyncio.sleep(_BEAT_SECONDS)
        if (now := time.monotonic()) - began > _LATE_SECONDS:
            history.spans.append(Span(STALL, "providers", began, now))


def stalled_seconds(history: History) -> int:
    return round(sum(span.ended - span.began for span in history.spans if span.name == STALL))
