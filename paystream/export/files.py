"""An export's work on disk: a file that appears whole, and the ids that it already holds."""

import os
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Literal

from paystream.errors import OperatorError
from paystream.ids import stable_id
from schemas.events import PaymentEvent


@contextmanager
def whole_file(target: Path, *, overwrite: bool) -> Iterator[Path]:
    """A path in a scratch folder. Its file becomes `target` if the block ends well."""
    try:
        if target.exists() and not target.is_file():
            raise OperatorError(f"{target} is not a regular file")
        if not overwrite:
            _refuse_existing(target)
        # Beside the target: a rename cannot cross disks, and the system's folder may be memory.
        with TemporaryDirectory(prefix=".paystream-export-", dir=target.parent) as folder:
            unfinished = Path(folder) / "unfinished"
            yield unfinished
            with unfinished.open("rb") as file:
                os.fsync(file.fileno())
            unfinished.replace(target) if overwrite else _put_new(unfinished, target)
    except (OSError, sqlite3.OperationalError) as error:
        cause = getattr(error, "strerror", None) or error
        raise OperatorError(f"cannot write {target}: {cause}") from None


def _put_new(unfinished: Path, target: Path) -> None:
    try:
        target.hardlink_to(unfinished)  # unlike a rename, it spares a file that came meanwhile
    except OSError:
        _refuse_existing(target)
        unfinished.rename(target)  # this file system has no hard links


def _refuse_existing(target: Path) -> None:
    if os.path.lexists(target):
        raise OperatorError(f"{target} exists: give another name, or --overwrite")


class SeenEvents:
    """In SQLite, whose cache has a fixed size, so memory does not grow with the export."""

    def __init__(self, path: Path) -> None:
        self._database = sqlite3.connect(path)
        self._database.executescript(
            """PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF; PRAGMA cache_size = -4096;
               CREATE TABLE seen (id TEXT PRIMARY KEY, content BLOB) WITHOUT ROWID"""
        )

    def add(self, event: PaymentEvent) -> Literal["new", "same", "different"]:
        run, content = self._database.execute, bytes.fromhex(stable_id(event))
        if run("INSERT OR IGNORE INTO seen VALUES (?, ?)", (event.event_id, content)).rowcount:
            return "new"
        (first,) = run("SELECT content FROM seen WHERE id = ?", (event.event_id,)).fetchone()
        return "same" if first == content else "different"

    def close(self) -> None:
        self._database.close()
