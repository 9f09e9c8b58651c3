"""Sets in a temporary file, so that memory does not grow with the period."""

import sqlite3
from collections.abc import Iterable, Iterator

BATCH = 500


class Scratch:
    """Under a name, each key has a set of values."""

    def __init__(self) -> None:
        self._file = sqlite3.connect("")  # SQLite unlinks it at once, so even a kill leaves nothing
        self._file.executescript(
            """PRAGMA journal_mode = OFF; PRAGMA temp_store = FILE;
               CREATE TABLE kept (name, key, value, PRIMARY KEY (name, key, value)) WITHOUT ROWID"""
        )

    def add(self, name: str, pairs: Iterable[tuple[str, bytes]]) -> None:
        rows = ((name, key, value) for key, value in pairs)
        self._file.executemany("INSERT OR IGNORE INTO kept VALUES (?, ?, ?)", rows)

    def mark(self, name: str, keys: Iterable[str]) -> None:
        self.add(name, ((key, b"") for key in keys))

    def get(self, name: str, key: str) -> list[bytes]:
        sql = "SELECT value FROM kept WHERE name = ? AND key = ?"
        return [value for (value,) in self._file.execute(sql, (name, key))]

    def has(self, name: str, key: str) -> bool:
        return bool(self.get(name, key))

    def batches(self, name: str) -> Iterator[list[str]]:
        """Of keys. Other names may be added to meanwhile."""
        sql = "SELECT DISTINCT key FROM kept WHERE name = ? AND key >= ? ORDER BY key LIMIT ?"
        first = ""
        while keys := [key for (key,) in self._file.execute(sql, (name, first, BATCH + 1))]:
            yield keys[:BATCH]
            if len(keys) <= BATCH:
                return
            first = keys[BATCH]

    def values(self, name: str) -> Iterator[bytes]:
        for keys in self.batches(name):
            for key in keys:
                yield from self.get(name, key)

    def close(self) -> None:
        self._file.close()
