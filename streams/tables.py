"""Faust tables on RocksDB, read and written by partition and in batches.

Faust assigns their partitions and opens their stores. Its own writes go to RocksDB first and to
Kafka unwatched, so the agent writes both itself, in the other order.
"""

from collections.abc import Callable, Mapping, Sequence
from itertools import islice
from typing import Any

import faust
from faust.stores.rocksdb import Store
from rocksdict import WriteBatch

# Faust's defaults allow each partition 2 GB of cache and 192 MB of write buffers.
ROCKSDB_OPTIONS = {
    "block_cache_size": 2 << 20,
    "write_buffer_size": 4 << 20,
    "max_write_buffer_number": 2,
    "max_open_files": 256,
    "bloom_filter_size": 10,
}


class BatchTable(faust.Table[bytes, bytes]):
    """A worker that has lost a partition can still write to its changelog before it finds out.

    So the changelog may hold writes that this worker never saw, and an old row after a newer one.
    """

    merge: Callable[[bytes, bytes], bytes] | None = None
    """Unites a stored row with one that is being restored. Without it, the later one stands."""

    def read(self, partition: int, key: bytes) -> bytes | None:
        value: bytes | None = self._database(partition).get(key)
        return value

    def mark(self, partition: int) -> int:
        """The changelog offset up to which every write is here."""
        return int(self.read(partition, Store.offset_key) or -1)

    def write(
        self, partition: int, rows: Mapping[bytes, bytes | None], offsets: Sequence[int]
    ) -> None:
        """Store rows that the changelog has acknowledged at these offsets. None deletes."""
        # The mark stops before another's write, so that the next recovery reads it.
        mark = self.mark(partition)
        for offset in offsets:
            mark += offset == mark + 1
        self._put(partition, rows, mark)

    def drop_older_versions(self, partition: int, key: bytes) -> None:
        """From the files too, where RocksDB would keep them until it happened to compact those."""
        database = self._database(partition)
        database.flush()
        database.compact_range(key, key + b"\0")

    def scan(self, partition: int, after: bytes, limit: int) -> list[tuple[bytes, bytes]]:
        rows = self._database(partition).items(from_key=after + b"\0")
        return list(islice((row for row in rows if row[0] != Store.offset_key), limit))

    def restore(self, partition: int, messages: Sequence[Any]) -> None:
        """Take in the changelog records that follow the mark."""
        rows: dict[bytes, bytes | None] = {}
        for key, value in ((message.key, message.value) for message in messages):
            if not key or key == Store.offset_key:
                continue  # a foreign record
            stored = rows[key] if key in rows else self.merge and self.read(partition, key)
            rows[key] = self.merge(stored, value) if self.merge and stored and value else value
        if messages:
            self._put(partition, rows, messages[-1].offset)

    def _put(self, partition: int, rows: Mapping[bytes, bytes | None], mark: int) -> None:
        batch = WriteBatch(raw_mode=True)
        for key, value in rows.items():
            if value is None:
                batch.delete(key)
            else:
                batch.put(key, value)
        if mark >= 0:
            batch.put(Store.offset_key, b"%d" % mark)
        self._database(partition).write(batch)

    def _database(self, partition: int) -> Any:
        store: Any = self.data
        return store._db_for_partition(partition)
