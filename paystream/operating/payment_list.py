"""The payments of every flow, newest first: those that are recorded, and those that are not yet."""

import re
from collections.abc import AsyncIterator
from dataclasses import dataclass
from datetime import datetime
from typing import Literal, TypedDict, cast, get_args

from paystream.db.database import as_json
from paystream.disposition import Money
from paystream.errors import UnusableError
from paystream.operating.books import ITEMS, Books, history_warnings, lag_warnings, open_books
from paystream.operating.paging import Page, page_of, read_cursor
from paystream.operating.payment_items import Standing
from paystream.services import Services
from paystream.totals.buckets import bounds_of
from paystream.totals.entries import Clock, Status
from paystream.totals.sums import SERIES
from paystream.typed_times import Span, parse_span, parse_zone
from schemas.events import MAX_ID_LENGTH

RowStatus = Literal[Status, Standing]
STATUSES: tuple[str, ...] = (*get_args(RowStatus), "unrecorded")
"""`unrecorded` picks, of those that wait or need a person, the ones that are paid."""

_BATCH = 2000
_IS_WANTED = """(%(flow)s::text IS NULL OR %(flow)s IN (lower(flow), split_part(flow, '-', 1)))
                AND (%(gateway)s::text IS NULL OR lower(gateway) = %(gateway)s)"""
_IS_WANTED_EVENT = f"{_IS_WANTED} AND (%(status)s::text IS NULL OR status = %(status)s)"
_NEXT = """{at} >= %(start)s AND ({at}, id) < (%(before)s, %(id)s)
           ORDER BY {at} DESC, id DESC LIMIT %(limit)s"""
_EVENT = """id, came_at, paid_at, flow, gateway, status, 'recorded' AS money, amount_minor,
            currency, reference, payment_id, NULL AS entity, NULL AS waits_for"""
# A page from each series that the filter admits, so a rare one costs no more than a common one.
# Money that has an event has that row only, unless the question is what is unfinished.
_PAGE = f"""
    WITH RECURSIVE {SERIES}, {ITEMS}
    SELECT * FROM (
        SELECT e.* FROM (SELECT * FROM series WHERE {_IS_WANTED_EVENT}) s, LATERAL (
            SELECT {_EVENT} FROM payment_events
            WHERE (flow, gateway, status) = (s.flow, s.gateway, s.status) AND {_NEXT}) e
        UNION ALL (
            SELECT {_EVENT} FROM json_populate_recordset(NULL::payment_events, %(unpublished)s)
            WHERE {_IS_WANTED_EVENT} AND {_NEXT})
        UNION ALL (
            SELECT id, came_at, paid_at, flow, gateway, status, money, amount_minor, currency,
                   reference, payment_id, entity, waits_for
            FROM items
            WHERE {_IS_WANTED} AND CASE
                WHEN %(status)s IS NULL THEN money <> 'recorded'
                WHEN %(status)s = 'unrecorded' THEN money = 'unrecorded' AND status <> 'by-hand'
                ELSE status = %(status)s END AND {_NEXT})) found
    ORDER BY {{at}} DESC, id DESC LIMIT %(limit)s
"""
_STILL_OPEN = f"""
    WITH {ITEMS}
    SELECT entity, payment_id, status, waits_for FROM items
    WHERE entity = ANY(%(entities)s) AND money = 'recorded' AND status <> 'by-hand'
"""
_NAMES = f"""
    WITH RECURSIVE {SERIES}, {ITEMS}
    SELECT flow, gateway FROM series UNION SELECT flow, gateway FROM items
"""


class ListedPayment(TypedDict):
    """An event, or money that has none yet. `entity` is the reference of its timeline.

    `waits_for` is also set on an event whose payment is not finished.
    """

    id: str
    came_at: datetime
    paid_at: datetime
    flow: str
    gateway: str | None
    status: RowStatus
    money: Money
    amount_minor: int | None
    currency: str | None
    reference: str
    payment_id: str | None
    entity: str | None
    waits_for: str | None


class PaymentList(TypedDict):
    """Pass `next` as `after` for the next page. Each warning says how the list may fall short."""

    rows: list[ListedPayment]
    next: str | None
    warnings: list[str]


@dataclass(frozen=True)
class Filter:
    span: Span
    flow: str | None = None
    gateway: str | None = None
    status: str | None = None
    clock: Clock = "came"


@dataclass(frozen=True)
class Names:
    """Of the flows and gateways that have payments."""

    flows: list[str]
    gateways: list[str]


def read_filter(
    start: str | None = None,
    until: str | None = None,
    zone: str | None = None,
    flow: str | None = None,
    gateway: str | None = None,
    status: str | None = None,
    by: str | None = None,
) -> Filter:
    """As people type it. A blank narrows nothing."""
    status = _name("status", status)
    status = status and re.sub("[ _-]+(a[ _-])?", "-", status)
    if status not in (None, *STATUSES):
        raise UnusableError(f"status: it is one of {', '.join(STATUSES)}")
    if (clock := _name("by", by) or "came") not in get_args(Clock):
        raise UnusableError(f"by: it is {' or '.join(get_args(Clock))}")
    span = parse_span(start, until, parse_zone(zone))
    return Filter(span, _name("flow", flow), _name("gateway", gateway), status, cast(Clock, clock))


async def list_payments(
    services: Services, wanted: Filter, after: str | None = None, limit: int = 100
) -> PaymentList:
    lag = await lag_warnings(services)
    async with open_books(services) as books:
        page = await page_in(books, wanted, after, limit)
        return {"rows": page.rows, "next": page.next, "warnings": await gaps(books, wanted) + lag}


async def page_in(
    books: Books, wanted: Filter, after: str | None, limit: int
) -> Page[ListedPayment]:
    start, until = bounds_of(wanted.span)
    before, last_id = min(read_cursor(after), (until, "")) if after else (until, "")
    at = f"{wanted.clock}_at"
    rows = await books.session.structs(
        ListedPayment,
        _PAGE.format(at=at),
        flow=wanted.flow,
        gateway=wanted.gateway,
        status=wanted.status,
        start=start,
        before=before,
        id=last_id,
        limit=limit + 1,
        unpublished=as_json(books.unpublished),
        **books.item_parameters,
    )
    page = page_of(rows, limit, at, "id")
    await _tie_to_payments(books, [row for row in page.rows if row["entity"] is None])
    return page


async def batches_in(
    books: Books, wanted: Filter, after: str | None = None
) -> AsyncIterator[list[ListedPayment]]:
    """All that the filter admits."""
    while True:
        rows, after = await page_in(books, wanted, after, _BATCH)
        yield rows
        if after is None:
            return


async def names_in(books: Books) -> Names:
    rows = await books.session.rows(_NAMES, **books.item_parameters)
    rows += ({"flow": it.flow, "gateway": it.gateway} for it in books.unpublished)
    return Names(*(sorted({row[it] for row in rows} - {None}) for it in ("flow", "gateway")))


async def gaps(books: Books, wanted: Filter) -> list[str]:
    """Why the list may lack something. A misspelt name must not pass for a quiet day."""
    warnings = books.warnings + await history_warnings(books.session, wanted.span)
    if wanted.flow or wanted.gateway:
        names = await names_in(books)
        asked = ("flow", wanted.flow, names.flows), ("gateway", wanted.gateway, names.gateways)
        for what, name, known in asked:
            if name and known and not any(name in (it.lower(), it.split("-")[0]) for it in known):
                warnings.append(f"No payment has the {what} {name!r}, only {', '.join(known)}.")
    return warnings


async def _tie_to_payments(books: Books, events: list[ListedPayment]) -> None:
    for event in events:
        event["entity"] = books.origins.entity_of(event["flow"], event["reference"])
    entities = [event["entity"] for event in events]
    found = await books.session.rows(_STILL_OPEN, entities=entities, **books.item_parameters)
    waits = {
        (it["entity"], it["payment_id"]): it["waits_for"]
        if it["status"] == "waiting"
        else "a person"
        for it in found
    }
    for event in events:
        event["waits_for"] = waits.get((event["entity"], event["payment_id"]))


def _name(field: str, text: str | None) -> str | None:
    name = (text or "").strip().lower()
    if len(name) > MAX_ID_LENGTH or not name.isprintable():
        raise UnusableError(f"{field}: it is not a name")
    return name or None
