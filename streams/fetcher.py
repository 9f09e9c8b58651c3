"""Fetches source and changelog records, on the join's own loop and outside the consumer group.

Faust's consumer has a thread to itself, and crossing to it cost more than the fetch and the fold.
"""

import asyncio
import time
from collections.abc import Mapping, Sequence
from typing import Any

from aiokafka import AIOKafkaConsumer, TopicPartition
from faust.transport.drivers.aiokafka import credentials_to_aiokafka_auth, server_list

FETCH_WAIT_MS = 200
_PREFETCH_BACKOFF_SECONDS = 0.1
_HURRIED_WAIT_MS = 5
_HURRY_SECONDS = 0.5
# A partition whose broker has been silent for longer may hold records that we do not know of.
_SILENCE_MS = 1000


class SourceFetcher:
    def __init__(self, app: Any) -> None:
        self._app = app
        self._kafka: Any = None
        self._hurry_until = 0.0

    async def start_at(self, offsets: Mapping[TopicPartition, int]) -> None:
        """With a new client, so that nothing fetched or learned earlier counts."""
        await self.stop()
        conf, transport = self._app.conf, self._app.transport
        self._kafka = AIOKafkaConsumer(
            bootstrap_servers=server_list(transport.url, transport.default_port),
            client_id=conf.broker_client_id,
            enable_auto_commit=False,
            auto_offset_reset="earliest",
            fetch_max_wait_ms=FETCH_WAIT_MS,
            request_timeout_ms=int(conf.broker_request_timeout * 1000),
            connections_max_idle_ms=conf.consumer_connections_max_idle_ms,
            max_partition_fetch_bytes=conf.consumer_max_fetch_size,
            **credentials_to_aiokafka_auth(conf.broker_credentials, conf.ssl_context),
        )
        await self._kafka.start()
        self._kafka.assign(list(offsets))
        for partition, offset in offsets.items():
            self._kafka.seek(partition, offset)

    async def stop(self) -> None:
        kafka, self._kafka = self._kafka, None
        if kafka is not None:
            # While a fetch waits to be retried, stop() ends early with a CancelledError of its own.
            await asyncio.gather(kafka.stop(), return_exceptions=True)
            await kafka._client.close()

    async def fetch(self, wanted: Sequence[TopicPartition]) -> dict[TopicPartition, list[Any]]:
        """Waits a tenth of a second at most."""
        fetched = await self._kafka.getmany(*wanted, timeout_ms=100) if wanted else {}
        ends = {tp: messages[-1].offset + 1 for tp, messages in fetched.items() if messages}
        if any(end < (self._kafka.highwater(tp) or 0) for tp, end in ends.items()):
            self._hurry_until = time.monotonic() + _HURRY_SECONDS
        self._set_pace(is_hurried=time.monotonic() < self._hurry_until)
        return fetched

    def _set_pace(self, *, is_hurried: bool) -> None:
        """A broker gets one fetch at a time. aiokafka holds it back while records are untaken, and
        the broker then holds it while the other partitions are idle. Behind a backlog both waits
        starve the very partition that the untaken records are waiting for.
        """
        fetcher = self._kafka._fetcher
        fetcher._prefetch_backoff = 0 if is_hurried else _PREFETCH_BACKOFF_SECONDS
        fetcher._fetch_max_wait_ms = _HURRIED_WAIT_MS if is_hurried else FETCH_WAIT_MS

    async def ends(self) -> dict[TopicPartition, int]:
        return dict(await self._kafka.end_offsets(list(self._kafka.assignment())))

    async def short_of(self, ends: Mapping[TopicPartition, int]) -> list[TopicPartition]:
        return [tp for tp, end in ends.items() if await self._kafka.position(tp) < end]

    def behind(self) -> list[TopicPartition]:
        """The partitions that have more to come, or may have."""
        assignment = self._kafka._subscription.subscription.assignment
        heard_since = time.time() * 1000 - _SILENCE_MS
        return [
            partition
            for partition in assignment.tps
            if not _is_at_end(assignment.state_value(partition), heard_since)
        ]


def _is_at_end(state: Any, heard_since: float) -> bool:
    return bool(
        state.has_valid_position
        and state.highwater is not None
        and state.position >= state.highwater
        and (state.timestamp or 0) >= heard_since
    )
