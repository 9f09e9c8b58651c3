"""The paid money that an export cannot hold, because it is not in `payments.events` yet."""

from paystream.errors import SetupError, UnavailableError
from paystream.operating.books import lag_warnings_or_raise, open_books
from paystream.operating.payment_totals import tally, unrecorded_in
from paystream.services import Services
from paystream.settings import Settings
from paystream.totals.buckets import bounds_of
from paystream.typed_times import Span


async def look_for_unrecorded(settings: Settings, span: Span) -> tuple[list[str], list[str]]:
    """Warnings, and why any could not be looked for. An export itself needs only its topic."""
    warnings: list[str] = []
    unchecked = []
    async with Services(settings) as services:
        for look in (lag_warnings_or_raise(services), _in_the_books(services, span)):
            try:
                warnings = await look + warnings
            except (SetupError, UnavailableError) as error:
                unchecked.append(str(error))
    return warnings, unchecked


async def _in_the_books(services: Services, span: Span) -> list[str]:
    services.settings.require("DATABASE_URL")
    async with open_books(services) as books:
        found, warnings = await unrecorded_in(books, span, "came"), list(books.warnings)
    if unrecorded := [it for it in found if it["status"] != "by-hand"]:
        warnings.append(
            f"Paid but not yet recorded, and so not in the file: {tally(unrecorded)}. "
            "See `paystream payments list --status unrecorded`."
        )
    if by_hand := [it for it in found if it["status"] == "by-hand"]:
        warnings.append(
            f"Paid and settled by hand, and so not in the file: {tally(by_hand)}. "
            "See `paystream payments list --status by-hand`."
        )
    start, until = bounds_of(span)
    if waiting := sum(start <= it.came_at < until for it in books.unpublished):
        warnings.append(
            f"Events that wait in the outbox, and so may not be in the file: {waiting:,}."
        )
    return warnings
