"""One snapshot of all payments, in which no money is in two places or in none.

Two tables trail the flows' own. `payment_events` lacks what is still in the outbox, and
`payment_items` is out of date for what has changed since the judge's last turn. Both are made up
for here, so a payment goes from unrecorded to recorded in the very commit that announces it.
"""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass

from paystream import flows
from paystream.db.database import Session, as_json
from paystream.errors import SetupError, UnavailableError
from paystream.operating.dispositions import as_it_stands, derive_each, reviews_on
from paystream.operating.origins import Origins
from paystream.operating.payment_items import ItemRow, rows_of
from paystream.services import Services
from paystream.times import to_datetime
from paystream.totals.entries import Entry
from paystream.totals.store import unpublished
from paystream.typed_times import Span
from schemas.topics import READERS, REFUSALS

MOST_UNJUDGED = 2000
MOST_UNPUBLISHED = 10_000

# An event has the last word: Kafka can know of one that a restored database has forgotten.
ITEMS = """
    items AS NOT MATERIALIZED (
        SELECT id, came_at, paid_at, flow, gateway, status, amount_minor, currency, reference,
               payment_id, entity, waits_for,
               CASE WHEN money = 'unrecorded' AND EXISTS (
                        SELECT FROM payment_events e
                        WHERE (e.reference, e.payment_id) = (r.reference, i.payment_id)
                          AND e.status = 'completed' AND e.flow = i.flow OFFSET 0)
                    THEN 'recorded' ELSE money END AS money
        FROM (SELECT * FROM payment_items WHERE entity NOT IN (SELECT unnest(%(changed)s::text[]))
              UNION ALL SELECT * FROM json_populate_recordset(NULL::payment_items, %(fresh)s)) i,
             LATERAL (SELECT substr(entity, strpos(entity, ':') + 1) AS reference) r)
"""
"""For `WITH`, given `Books.item_parameters`."""

_BEGIN = "SET TRANSACTION ISOLATION LEVEL REPEATABLE READ READ ONLY"
_UNJUDGED = f"""
    (SELECT entity FROM changed_payments ORDER BY seq DESC LIMIT {5 * MOST_UNJUDGED + 1}) UNION ALL
    (SELECT entity FROM open_payments WHERE is_itemised IS NULL LIMIT {MOST_UNJUDGED + 1})
"""
_BACKFILL = """
    SELECT published - found AS missing, searched < published AS is_reading,
           (SELECT max(minute) + interval '1 minute' FROM payment_totals) AS until
    FROM payment_backfill
"""
# These read what is already in the books, or what moves no money.
_BRING_NO_PAYMENT = ("funder", "wallet-credit", "orders", "dead-letters", REFUSALS)
_KAFKA_SECONDS = 4


@dataclass(frozen=True)
class Books:
    session: Session
    origins: Origins
    unpublished: list[Entry]
    item_parameters: dict[str, object]
    warnings: list[str]
    """Each says how the figures may fall short."""


@asynccontextmanager
async def open_books(services: Services) -> AsyncIterator[Books]:
    origins, warnings = Origins(services.flows), []
    async with services.database.transaction() as session:
        await session.rows(_BEGIN)
        entries, is_all = await unpublished(session, MOST_UNPUBLISHED, origins.arrivals)
        if not is_all:
            warnings.append(
                f"Over {MOST_UNPUBLISHED:,} payment events wait in the outbox, "
                "and only that many are counted."
            )
        notes = [row["entity"] for row in await session.rows(_UNJUDGED)]
        changed = list(dict.fromkeys(notes))
        if len(changed) > MOST_UNJUDGED or len(notes) > 5 * MOST_UNJUDGED:
            warnings.append(
                "The sinks have yet to look at many payments that have changed, so what is shown "
                "as waiting or unrecorded may be incomplete or out of date."
            )
        changed = changed[:MOST_UNJUDGED]
        fresh = as_json(await _judged_now(session, services, changed))
        yield Books(session, origins, entries, {"changed": changed, "fresh": fresh}, warnings)


async def history_warnings(session: Session, span: Span) -> list[str]:
    """Of events from before this release that the tables lack."""
    [state] = await session.rows(_BACKFILL)
    missing, until = state["missing"], state["until"]
    if missing <= 0 or (span.start and until and span.start >= until):
        return []
    lacking = f"Payment events that an older release published are left out: {missing:,}."
    if state["is_reading"]:
        return [f"{lacking} The sinks are reading them from Kafka: ask again later."]
    when = f" They are from before {until:%Y-%m-%d %H:%M} UTC." if until else ""
    return [f"{lacking} Kafka no longer holds them.{when}"]


async def lag_warnings(services: Services) -> list[str]:
    """Ask before opening the books: a record that is read meanwhile is then in them."""
    try:
        return await lag_warnings_or_raise(services)
    except (SetupError, UnavailableError):
        return ["Kafka could not be asked whether it holds payments that are not yet read."]


async def lag_warnings_or_raise(services: Services) -> list[str]:
    def lag() -> dict[str, int]:
        groups = [name for name in READERS if name not in _BRING_NO_PAYMENT]
        services.admin.check_topics([it for name in groups for it in READERS[name]], patience=0)
        return {name: services.admin.lag(name, READERS[name]) for name in groups}

    services.settings.require("KAFKA_BOOTSTRAP_SERVERS")
    try:
        found = await asyncio.wait_for(asyncio.to_thread(lag), _KAFKA_SECONDS)
    except TimeoutError:
        raise UnavailableError("Kafka did not answer") from None
    behind = ", ".join(f"{name} {count:,}" for name, count in found.items() if count)
    if not behind:
        return []
    return [f"Kafka holds records that are not yet read ({behind}): their payments are left out."]


async def _judged_now(session: Session, services: Services, entities: list[str]) -> list[ItemRow]:
    disposers, settings = flows.disposers(services.flows), services.settings
    entities = [entity for entity in entities if entity.partition(":")[0] in disposers]
    if not entities:
        return []
    book = await reviews_on(session, entities)
    derived = await derive_each(session, settings, disposers, entities)
    standing = await as_it_stands(session, settings, derived, book)
    return await rows_of(session, standing, services.flows, to_datetime(book.now))
