"""From the database's row and the topics' mark to a verdict."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum

from paystream.errors import SetupError
from schemas.events import SiteMark

_TOPICS = "the topics at KAFKA_BOOTSTRAP_SERVERS and KAFKA_TOPIC_PREFIX"
_STAGING = "If it is staging, give it a KAFKA_TOPIC_PREFIX of its own"


@dataclass(frozen=True)
class Site:
    """The database's side. `SiteMark` says what the fields mean."""

    id: str
    home: str
    beat: int
    is_paired: bool


class Verdict(Enum):
    """Each with what is the matter, and what mends it."""

    PAIRED = ("the database and the topics belong together", "")
    UNPAIRED = ("the database and the topics are not paired yet", "Run `paystream migrate`.")
    NEW_TOPICS = (
        f"the database belongs to other topics than {_TOPICS}",
        "Check those two and DATABASE_URL. For a new cluster, or a copy that is to be a site of "
        "its own, run `paystream adopt`.",
    )
    STRANGER = (
        f"{_TOPICS} belong to another database than DATABASE_URL",
        f"{_STAGING}. If that database is lost, run `paystream adopt`.",
    )
    COPY = (
        f"this is a copy of the database that {_TOPICS} belong to",
        f"{_STAGING}. If the database has moved here, run `paystream adopt`.",
    )
    OLDER = (
        f"the database has lost commits, or is an old copy: {_TOPICS} have seen a later state of "
        "it, so it could repeat a payment",
        f'{_STAGING}. After a restore or a failover, follow "Restoring an older state" in '
        "docs/backup.md.",
    )

    def __init__(self, detail: str, remedy: str) -> None:
        self.detail, self.remedy = detail, remedy

    def __str__(self) -> str:
        return f"{self.detail}. {self.remedy}".strip()


class NotPairedError(SetupError):
    def __init__(self, verdict: Verdict) -> None:
        super().__init__(verdict)
        self.verdict = verdict


def standing_mark(marks: Sequence[SiteMark]) -> SiteMark | None:
    """Of the last few. Several sinks processes write them, so the highest may not be the last."""
    return max(
        (mark for mark in marks if mark.site == marks[-1].site),
        key=lambda mark: mark.beat,
        default=None,
    )


def verdict_on(site: Site | None, mark: SiteMark | None) -> Verdict:
    """Read the mark first. One that is read later can be ahead of a sound database."""
    if mark is None:
        return Verdict.NEW_TOPICS if site and site.is_paired else Verdict.UNPAIRED
    if site is None or site.id != mark.site:
        return Verdict.STRANGER
    if site.beat < mark.beat:
        return Verdict.OLDER
    return Verdict.PAIRED if site.home == mark.home else Verdict.COPY
