"""Faust tables on RocksDB, read and written by partition and in batches.

Faust assigns their partitions and restores them from their changelogs. Its own writes go to
RocksDB first and to Kafka unwatched, so the agent writes both itself, in the other order.
"""

from collections.abc import Iterable, Mapping
from itertools import islice
from typing import Any

import faust
from faust.stores.rocksdb import Store
from faust.types import EventT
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
    def read(self, partition: int, key: bytes) -> bytes | None:
        value: bytes | None = self._database(partition).get(key)
        return value

    def write(self, partition: int, rows: Mapping[bytes, bytes | None], offset: int) -> None:
        """Store rows that the changelog has acknowledged up to `offset`. None deletes."""
        batch = WriteBatch(raw_mode=True)
        for key, value in rows.items():
            if value is None:
                batch.delete(key)
            else:
                batch.put(key, value)
        batch.put(Store.offset_key, b"%d" % offset)
        self._database(partition).write(batch)

    def scan(self, partition: int, after: bytes, limit: int) -> list[tuple[bytes, bytes]]:
        rows = self._database(partition).items(from_key=after + b"\0")
        return list(islice((row for row in rows if row[0] != Store.offset_key), limit))

    def apply_changelog_batch(self, batch: Iterable[EventT[Any]]) -> None:
        # Faust would fail on a foreign record with no key, and never finish the recovery.
        usable = [e for e in batch if e.message.key and e.message.key != Store.offset_key]
        super().apply_changelog_batch(usable)

    def _database(self, partition: int) -> Any:
        store: Any = self.data
        return store._db_for_partition(partition)
