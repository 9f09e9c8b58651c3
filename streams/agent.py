"""The join's agent.

A batch is folded in memory. Carts that are ready are written at once. All else waits for the next
checkpoint, a tenth of a second at most, so a cart's early versions are often never written.

The order of durable steps in a checkpoint:

1. Publish the rows to the changelogs, with any dead letters, and wait for every delivery.
2. Write the rows to RocksDB, which is therefore never ahead of the changelog.
3. Tell the consumer, which may now commit the offsets behind them.

A crash anywhere repeats the records since the last commit, and the fold makes that harmless.
"""

import asyncio
import time
from collections import defaultdict, deque
from collections.abc import AsyncIterable, Mapping
from functools import partial
from typing import Any, NamedTuple

from paystream import metrics, tracing
from paystream.carts.join import CONSUMER, join
from paystream.kafka.publisher import Outgoing, Publisher
from paystream.kafka.record import Record
from paystream.logs import log
from schemas.codec import UndecodableError
from schemas.topics import DEAD_LETTERS, MOOLA_CARTS, Publication, Topic
from streams.tables import BatchTable

_SWEEP_ROWS = 2000

_RowId = tuple[Topic[Any], int, bytes]
"""Table, partition and key."""


class Batch(NamedTuple):
    records: list[Record]
    ends_with_checkpoint: bool
    done: "asyncio.Future[None]"


class Joiner:
    def __init__(
        self, tables: Mapping[Topic[Any], BatchTable], publisher: Publisher, retention: float
    ) -> None:
        self._tables = tables
        self._publisher = publisher
        self._retention = retention
        self._unwritten: dict[_RowId, bytes] = {}
        self._erased: list[_RowId] = []
        self._unsent: list[Publication] = []
        self._traces: dict[bytes, str | None] = {}
        self._sweep: deque[_RowId] = deque()
        self._next_sweep_at = 0.0

    async def agent(self, batches: AsyncIterable[Batch]) -> None:
        async for records, ends_with_checkpoint, done in batches:
            try:
                ready = self._fold(records)
                await (self._checkpoint() if ends_with_checkpoint else self._write_early(ready))
                done.set_result(None)
            except Exception as error:  # Faust would log it, restart the agent and carry on
                done.set_exception(error)

    def forget(self) -> None:
        """Drop what is not yet written. Its records will be read again."""
        self._unwritten.clear()
        self._erased.clear()
        self._unsent.clear()
        self._traces.clear()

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

    def _fold(self, records: list[Record]) -> list[_RowId]:
        """Returns the carts that are ready."""
        by_partition: defaultdict[int, list[Record]] = defaultdict(list)
        for record in records:
            by_partition[record.partition].append(record)
        ready: list[_RowId] = []
        for partition, arrivals in by_partition.items():
            step = join(arrivals, partial(self._read, partition), self._publisher.codec)
            self._unwritten |= {(table, partition, key): value for table, key, value in step.rows}
            self._erased += ((table, partition, key) for table, key in step.erased)
            self._unsent += step.forwarded
            ready += ((MOOLA_CARTS, partition, key) for key in step.ready)
            for keys, traces in step.traces:
                span = tracing.child("join", [self._traces.get(keys[0]), *traces], "consumer")
                self._traces |= dict.fromkeys(keys, span.trace)
                span.end()
            for letter in step.dead_letters:
                self._unsent.append(Publication(DEAD_LETTERS[CONSUMER], letter.id, letter))
                metrics.DEAD_LETTERS.labels(CONSUMER).inc()
                log.warning("dead letter", id=letter.id, consumer=CONSUMER, reason=letter.reason)
        metrics.RECORDS.labels(CONSUMER).inc(len(records))
        return ready

    async def _checkpoint(self) -> None:
        unsent, self._unsent = self._unsent, []
        await self._write(self._take(list(self._unwritten)), unsent)
        self._traces.clear()
        while self._erased:
            table, partition, key = self._erased.pop()
            self._tables[table].drop_older_versions(partition, key)

    async def _write_early(self, rows: list[_RowId]) -> None:
        await self._write(self._take(rows), [])

    def _take(self, rows: list[_RowId]) -> list[Outgoing]:
        return [Outgoing(t, key, self._unwritten.pop((t, n, key)), n) for t, n, key in rows]

    async def _write(self, rows: list[Outgoing], others: list[Publication]) -> None:
        records = [*rows, *map(self._publisher.encode, others)]
        if self._traces:
            records = [it._replace(trace=self._traces.get(it.key)) for it in records]
        offsets = await self._publisher.send(records)
        written: defaultdict[tuple[Topic[Any], int], dict[bytes, bytes | None]] = defaultdict(dict)
        written_at: defaultdict[tuple[Topic[Any], int], list[int]] = defaultdict(list)
        for row, offset in zip(rows, offsets, strict=False):
            written[row.topic, row.partition][row.key] = row.value
            written_at[row.topic, row.partition].append(offset)
        for (table, partition), values in written.items():
            self._tables[table].write(partition, values, written_at[table, partition])

    def _read(self, partition: int, table: Topic[Any], key: bytes) -> bytes | None:
        unwritten = self._unwritten.get((table, partition, key))
        return unwritten or self._tables[table].read(partition, key)

    def _is_expired(self, table: Topic[Any], value: bytes) -> bool:
        try:
            row = self._publisher.codec.decode(table.record, value)
        except UndecodableError:
            return True
        # An order whose events still wait for a cart exists nowhere else that can join them.
        is_waiting = getattr(row, "events", ()) and not row.cart_tokens
        return not is_waiting and bool(row.updated_at < (time.time() - self._retention) * 1e6)
