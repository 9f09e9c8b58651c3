"""The offsets that a consumer passed over, which it writes into the metadata of its commits.

A consumer whose next record is gone starts again at the first that is left. The commit that hides
this is then also its record, whoever else is down at the time, and the join needs no database.
"""

import re
from typing import NamedTuple

_MOST_GAPS = 8
MAX_NOTE_BYTES = 512


class Commit(NamedTuple):
    """A group's place in one partition. The offset is negative if it has none."""

    offset: int = -1
    note: str = ""

    @property
    def gaps(self) -> list[range]:
        """Compaction and transactions leave gaps too, so one is no loss until the log agrees."""
        found = re.findall(r"\bgap=(\d+)\.\.(\d+)", self.note)
        return [range(int(start), int(stop)) for start, stop in found]

    def terminated(self) -> "Commit":
        """For aiokafka. confluent-kafka writes a NUL after a note, and reads on until one."""
        return Commit(self.offset, self.note + "\0")


class Trail:
    """One partition, as it is read on from a commit."""

    def __init__(self, commit: Commit) -> None:
        self._next = max(commit.offset, 0)
        self._gaps = commit.gaps

    def passes(self, offset: int) -> None:
        """Call it with every record that is fetched, in order."""
        if offset > self._next:
            self._gaps.append(range(self._next, offset))
            if len(self._gaps) > _MOST_GAPS:  # it may then say too much, but never too little
                one, other = self._gaps[:2]
                self._gaps[:2] = [range(min(one.start, other.start), max(one.stop, other.stop))]
        self._next = offset + 1

    def commit(self, offset: int) -> Commit:
        return Commit(offset, " ".join(f"gap={gap.start}..{gap.stop}" for gap in self._gaps))
