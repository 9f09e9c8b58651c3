"""The join's agent.

The order of durable steps for a batch:

1. Fold it in memory.
2. Publish the new rows to the changelogs, with any dead letters, and wait for every delivery.
3. Write the rows to RocksDB, which is therefore never ahead of the changelog.
4. Tell the consumer, which may now commit the batch's offsets.

A crash anywhere repeats the batch, and the fold makes a repeat harmless.
"""

import asyncio
import time
from collections import defaultdict, deque
from collections.abc import AsyncIterable, Mapping
from functools import partial
from typing import Any, NamedTuple

from paystream import metrics
from paystream.carts.join import CONSUMER, join
from paystream.kafka.publisher import Outgoing, Publisher
from paystream.kafka.record import Record
from paystream.logs import log
from schemas.codec import UndecodableError
from schemas.topics import DEAD_LETTERS, Publication, Topic
from streams.tables import BatchTable

_SWEEP_ROWS = 2000


class Batch(NamedTuple):
    records: list[Record]
    durable: "asyncio.Future[None]"


class Joiner:
    def __init__(
        self, tables: Mapping[Topic[Any], BatchTable], publisher: Publisher, retention: float
    ) -> None:
        self._tables = tables
        self._publisher = publisher
        self._retention = retention
        self._sweep: deque[tuple[Topic[Any], int, bytes]] = deque()
        self._next_sweep_at = 0.0

    async def agent(self, batches: AsyncIterable[Batch]) -> None:
        async for records, durable in batches:
            try:
                await self._apply(records)
                durable.set_result(None)
            except Exception as error:  # Faust would log it, restart the agent and carry on
                durable.set_exception(error)

    async def expire(self, partitions: set[int]) -> None:
        """Delete a slice of the rows that have been idle for the retention time.

        PostgreSQL keeps each cart for good, and merges into it whatever comes later.
        """
        if not self._sweep and time.monotonic() >= self._next_sweep_at:
            self._next_sweep_at = time.monotonic() + min(self._retention / 4, 6 * 3600)
            self._sweep += ((table, n, b"") for table in self._tables for n in partitions)
        budget = _SWEEP_ROWS
        while self._sweep and budget > 0:
            table, partition, after = self._sweep.popleft()
            if partition not in partitions:
                continue
            rows = self._tables[table].scan(partition, after, budget)
            if len(rows) == budget:
                self._sweep.appendleft((table, partition, rows[-1][0]))
            budget -= len(rows)
            expired = [key for key, value in rows if self._is_expired(table, value)]
            await self._write([Outgoing(table, key, None, partition) for key in expired], [])

    async def _apply(self, records: list[Record]) -> None:
        by_partition: defaultdict[int, list[Record]] = defaultdict(list)
        for record in records:
            by_partition[record.partition].append(record)
        rows: list[Outgoing] = []
        others: list[Publication] = []
        letters = []
        for partition, arrivals in by_partition.items():
            step = join(arrivals, partial(self._read, partition), self._publisher.codec)
            rows += [Outgoing(table, key, value, partition) for table, key, value in step.rows]
            others += step.forwarded
            letters += step.dead_letters
        others += [Publication(DEAD_LETTERS[CONSUMER], letter.id, letter) for letter in letters]
        await self._write(rows, others)

        metrics.RECORDS.labels(CONSUMER).inc(len(records))
        for letter in letters:
            metrics.DEAD_LETTERS.labels(CONSUMER).inc()
            log.warning("dead letter", id=letter.id, consumer=CONSUMER, reason=letter.reason)

    async def _write(self, rows: list[Outgoing], others: list[Publication]) -> None:
        offsets = await self._publisher.send([*rows, *map(self._publisher.encode, others)])
        written: defaultdict[tuple[Topic[Any], int], dict[bytes, bytes | None]] = defaultdict(dict)
        last_offsets = {}
        for row, offset in zip(rows, offsets, strict=False):
            written[row.topic, row.partition][row.key] = row.value
            last_offsets[row.topic, row.partition] = offset
        for (table, partition), values in written.items():
            self._tables[table].write(partition, values, last_offsets[table, partition])

    def _read(self, partition: int, table: Topic[Any], key: bytes) -> bytes | None:
        return self._tables[table].read(partition, key)

    def _is_expired(self, table: Topic[Any], value: bytes) -> bool:
        try:
            row = self._publisher.codec.decode(table.record, value)
        except UndecodableError:
            return True
        # An order whose events still wait for a cart exists nowhere else that can join them.
        is_waiting = getattr(row, "events", ()) and not row.cart_tokens
        return not is_waiting and bool(row.updated_at < (time.time() - self._retention) * 1e6)
