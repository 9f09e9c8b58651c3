"""One export, from a range of the topic to a file and a report that accounts for every record."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path

from paystream.errors import OperatorError
from paystream.export.files import SeenEvents, whole_file
from paystream.export.formats import WRITERS, Format, format_of
from paystream.export.rows import Row, row_of
from paystream.export.unrecorded import look_for_unrecorded
from paystream.kafka.admin import Admin
from paystream.kafka.positions import OffsetOrTime
from paystream.kafka.reader import Start, Stretch, find_stretch, read_stretch
from paystream.kafka.record import Record
from paystream.kafka.registry import open_codec
from paystream.settings import Settings
from paystream.typed_times import Span
from paystream.waiting import run_to_its_end
from schemas.codec import Codec, UndecodableError
from schemas.events import PaymentEvent
from schemas.topics import PAYMENT_EVENTS

MAX_LISTED = 100
_PROGRESS_EVERY = 1000


@dataclass(frozen=True)
class LeftOut:
    position: str
    reason: str


@dataclass
class Exported:
    """`records` is the sum of the four counts after it."""

    file: str
    format: Format
    records: int = 0
    events: int = 0
    duplicates: int = 0
    conflicting: int = 0
    undecodable: int = 0
    left_out: list[LeftOut] = field(default_factory=list)
    """The first of the conflicting and undecodable records. `on_left_out` hears of them all."""
    warnings: list[str] = field(default_factory=list)
    offsets: list[dict[str, int]] = field(default_factory=list)
    unchecked: list[str] = field(default_factory=list)
    """Why it is not known whether paid money is missing from the topic."""


def export(
    settings: Settings,
    target: Path,
    start: Start = "earliest",
    until: Start = "latest",
    *,
    file_format: Format | None = None,
    overwrite: bool = False,
    on_progress: Callable[[int, int], None] = lambda _done, _total: None,
    on_left_out: Callable[[LeftOut], None] = lambda _: None,
) -> Exported:
    report = Exported(str(target), format_of(target, file_format))
    _check_order(start, until)
    with whole_file(target, overwrite=overwrite) as unfinished:
        admin = Admin(settings)
        start, until = _resolved(admin, start, until)
        _check_order(start, until)
        # Before the topic's end is fixed, so that what is recorded meanwhile is in the file.
        span = Span(*(it if isinstance(it, datetime) else None for it in (start, until)))
        unrecorded, report.unchecked = run_to_its_end(look_for_unrecorded(settings, span))
        stretch = _stretch_of(admin, start, until, report)
        report.warnings += unrecorded
        codec, total = open_codec(settings), sum(map(len, stretch.values()))
        with (
            closing(SeenEvents(unfinished.with_name("seen"))) as seen,
            closing(read_stretch(settings, stretch)) as records,
        ):
            counted = _counted(records, report, lambda done: on_progress(done, total))
            WRITERS[report.format](unfinished, _rows(counted, codec, seen, report, on_left_out))
    return report


def _resolved(admin: Admin, *places: Start) -> list[Start]:
    """Digits that could be an offset or a time are whichever the topic's length allows."""
    longest = max(admin.ends(admin.partitions([PAYMENT_EVENTS])).values())
    return [it.in_a_log_of(longest) if isinstance(it, OffsetOrTime) else it for it in places]


def _check_order(start: Start, until: Start) -> None:
    if (
        until == "earliest"
        or (isinstance(start, int) and isinstance(until, int) and until <= start)
        or (isinstance(start, datetime) and isinstance(until, datetime) and until <= start)
    ):
        raise OperatorError("--until must come after --from: a range stops just before --until")


def _stretch_of(admin: Admin, start: Start, until: Start, report: Exported) -> Stretch:
    """Also warns where the file may hold less than its range suggests."""
    kept = find_stretch(admin, [PAYMENT_EVENTS], "earliest")
    end = max(offsets.stop for offsets in kept.values())
    if isinstance(start, int) and start > end:
        raise OperatorError(
            f"--from {start} is an offset, and no partition goes beyond {end}; "
            "a date is written as 2026-03-02"
        )
    stretch = find_stretch(admin, [PAYMENT_EVENTS], start, until)
    if (isinstance(until, int) and until > end) or (
        isinstance(until, datetime) and until > datetime.now(UTC)
    ):
        report.warnings.append("The topic has not reached --until yet, so more events may come.")
    if any(
        0 < kept[place].start == offsets.start and offsets.start != start
        for place, offsets in stretch.items()
    ):
        report.warnings.append("Kafka has deleted old records that may have been in this range.")
    report.offsets = [
        {"partition": partition, "from": min(it.start, it.stop), "until": it.stop}
        for (_, partition), it in sorted(stretch.items())
    ]
    return stretch


def _counted(
    records: Iterable[Record], report: Exported, on_progress: Callable[[int], None]
) -> Iterator[Record]:
    for record in records:
        if report.records % _PROGRESS_EVERY == 0:
            on_progress(report.records)
        report.records += 1
        yield record
    on_progress(report.records)


def _rows(
    records: Iterable[Record],
    codec: Codec,
    seen: SeenEvents,
    report: Exported,
    on_left_out: Callable[[LeftOut], None],
) -> Iterator[Row]:
    def leave_out(record: Record, reason: str) -> None:
        left_out = LeftOut(record.position, reason)
        on_left_out(left_out)
        if len(report.left_out) < MAX_LISTED:
            report.left_out.append(left_out)

    for record in records:
        try:
            event = codec.decode(PaymentEvent, record.value)
        except UndecodableError as error:
            report.undecodable += 1
            leave_out(record, str(error))
            continue
        match seen.add(event):
            case "new":
                report.events += 1
                yield row_of(record, event)
            case "same":
                report.duplicates += 1
            case "different":
                report.conflicting += 1
                leave_out(record, f"event {event.event_id} was already read with other content")
