"""A stream worker with one fault that a shared broker cannot be made to cause."""

import asyncio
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


def overtaken_recovery():
    """As if all that the changelogs hold had been written after Faust looked for their ends."""
    Recovery.need_recovery = lambda _: False


def ended_loop():
    async def cancelled(*_):
        role._STALL_SECONDS = 0
        raise asyncio.CancelledError

    SourceFetcher.fetch = cancelled


if __name__ == "__main__":
    from aiokafka.errors import NodeNotReadyError
    from faust.tables.recovery import Recovery

    from ops.cli import main
    from paystream.errors import UnavailableError
    from streams import app, role
    from streams.fetcher import SourceFetcher

    globals()[sys.argv.pop(1).replace("-", "_")]()
    main()
