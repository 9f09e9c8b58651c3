"""A stream worker with one fault that a shared broker cannot be made to cause."""

import asyncio
import signal
import sys


def faulty(fault):
    return sys.executable, "-P", __file__, fault


def short_poll_interval():
    shipped = app.faust_options
    app.faust_options = lambda *given: shipped(*given) | {"broker_max_poll_interval": 3}


def lost_leader():
    """The first client's fetches fail, and the worker must rewind while one waits to be retried."""
    fetch = SourceFetcher.fetch

    async def once(self, wanted):
        SourceFetcher.fetch = fetch
        refused = asyncio.Event()

        async def refuse(*_request, **_options):
            refused.set()
            raise NodeNotReadyError

        self._kafka._client.send = refuse
        await refused.wait()
        raise UnavailableError("the leader is down")

    SourceFetcher.fetch = once


def frozen_with_its_assignment():
    hand_over = BatchConsumer._hand_over

    async def once(self, partitions):
        BatchConsumer._hand_over = hand_over
        signal.raise_signal(signal.SIGSTOP)
        return await hand_over(self, partitions)

    BatchConsumer._hand_over = once


def ended_loop():
    async def cancelled(*_):
        role._STALL_SECONDS = 0
        raise asyncio.CancelledError

    SourceFetcher.fetch = cancelled


if __name__ == "__main__":
    from aiokafka.errors import NodeNotReadyError

    from ops.cli import main
    from paystream.errors import UnavailableError
    from streams import app, role
    from streams.consumer import BatchConsumer
    from streams.fetcher import SourceFetcher

    globals()[sys.argv.pop(1).replace("-", "_")]()
    main()
