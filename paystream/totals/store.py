"""Adding events. An event's id lets it count once, whoever brings it and however often."""

from collections.abc import Awaitable, Callable, Mapping, Sequence
from datetime import UTC, datetime

from paystream.db.database import Session, as_json
from paystream.totals.buckets import LENGTHS, MINUTE
from paystream.totals.entries import Entry, entry_of, with_restorations
from schemas.codec import BUILT_IN
from schemas.events import PaymentEvent
from schemas.topics import PAYMENT_EVENTS

Arrivals = Callable[[Session, Sequence[PaymentEvent]], Awaitable[Mapping[str, datetime]]]
"""Gives, by event id, when the provider's word reached us."""

# One writer at a time: two would meet in the sums, and each could miss the other's refund.
_TAKE_TURN = "SELECT pg_advisory_xact_lock('payment_events'::regclass::oid::bigint)"
_BUCKETS = ", ".join(
    [f"('came', {MINUTE}, came_at)", *(f"('paid', {n}, paid_at)" for n in LENGTHS)]
)
_ADD_TO_SUMS = f"""
    INSERT INTO payment_sums AS s
    SELECT clock, seconds, date_bin(make_interval(secs => seconds), at, 'epoch'),
           flow, gateway, status, currency, sum(sign), sum(sign * amount_minor)
    FROM counted, LATERAL (VALUES {_BUCKETS}) AS b(clock, seconds, at)
    WHERE status <> 'failed'
    GROUP BY 1, 2, 3, 4, 5, 6, 7
    ON CONFLICT (clock, seconds, start, flow, gateway, status, currency) DO UPDATE
    SET count = s.count + excluded.count, amount_minor = s.amount_minor + excluded.amount_minor
"""
_ADD = f"""
    WITH counted AS (
        INSERT INTO payment_events
        SELECT * FROM json_populate_recordset(NULL::payment_events, %(entries)s)
        ON CONFLICT DO NOTHING RETURNING *, 1 AS sign),
    summed AS ({_ADD_TO_SUMS})
    SELECT count(*) AS added, coalesce(json_agg(json_build_array(reference, payment_id)) FILTER (
        WHERE status IN ('refunded', 'disputed') OR EXISTS (
            SELECT FROM payment_events e
            WHERE (e.reference, e.payment_id) = (c.reference, c.payment_id)
              AND e.status IN ('refunded', 'disputed') OFFSET 0)), '[]') AS taken_back
    FROM counted c
"""
_RESTATE = f"""
    WITH counted AS (
        SELECT *, -1 AS sign FROM json_populate_recordset(NULL::payment_events, %(old)s) UNION ALL
        SELECT *, 1 FROM json_populate_recordset(NULL::payment_events, %(new)s)),
    summed AS ({_ADD_TO_SUMS})
    UPDATE payment_events e SET status = c.status FROM counted c WHERE e.id = c.id AND sign = 1
"""
_HISTORIES = """
    SELECT e.* FROM (SELECT DISTINCT r->>0, r->>1 FROM jsonb_array_elements(%(payments)s) AS r)
                    AS p(reference, payment_id)
    JOIN payment_events e USING (reference, payment_id)
"""
_IN_OUTBOX = "SELECT value FROM outbox WHERE topic = %(topic)s ORDER BY seq LIMIT %(limit)s"


async def add_to_totals(
    session: Session, values: list[bytes], arrivals: Arrivals | None = None
) -> None:
    """For events as they leave the outbox. Without `arrivals`, they came in just now."""
    events = [BUILT_IN.decode(PaymentEvent, value) for value in values]
    await add_entries(session, await entries_of(session, events, arrivals))


async def entries_of(
    session: Session, events: Sequence[PaymentEvent], arrivals: Arrivals | None
) -> list[Entry]:
    now, came_at = datetime.now(UTC), await arrivals(session, events) if arrivals else {}
    return [entry_of(event, came_at.get(event.event_id, now)) for event in events]


async def add_entries(session: Session, entries: Sequence[Entry]) -> int:
    """Returns how many were new. It needs a transaction."""
    if not entries:
        return 0
    await session.write(_TAKE_TURN)
    [result] = await session.rows(_ADD, entries=as_json(entries))
    if result["taken_back"]:
        stored = await _histories(session, result["taken_back"])
        if new := [it for it in with_restorations(stored.values()) if it != stored[it.id]]:
            old = [stored[it.id] for it in new]
            await session.rows(_RESTATE, old=as_json(old), new=as_json(new))
    return int(result["added"])


async def unpublished(session: Session, limit: int, arrivals: Arrivals) -> tuple[list[Entry], bool]:
    """The events that are only in the outbox so far, and whether these are all of them."""
    rows = await session.rows(_IN_OUTBOX, topic=PAYMENT_EVENTS.name, limit=limit + 1)
    if not rows:
        return [], True
    events = [BUILT_IN.decode(PaymentEvent, row["value"]) for row in rows[:limit]]
    entries = await entries_of(session, events, arrivals)
    stored = await _histories(session, [(it.reference, it.payment_id) for it in entries])
    every = {it.id: it for it in reversed(entries)} | stored
    new = [it for it in with_restorations(every.values()) if it.id not in stored]
    return new, len(rows) <= limit


async def _histories(session: Session, payments: Sequence[Sequence[str]]) -> dict[str, Entry]:
    found = await session.structs(Entry, _HISTORIES, payments=as_json(payments))
    return {it.id: it for it in found}
