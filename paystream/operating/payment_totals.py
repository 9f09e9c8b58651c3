"""Money by day, gateway and currency. Two currencies are never added together."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from datetime import date, datetime, tzinfo
from decimal import Decimal
from typing import TypedDict, cast

from paystream.money import in_words
from paystream.operating.books import ITEMS, Books, history_warnings, lag_warnings, open_books
from paystream.operating.payment_items import Standing
from paystream.services import Services
from paystream.totals.buckets import bounds_of
from paystream.totals.entries import Clock
from paystream.totals.sums import sums_by_day
from paystream.typed_times import Span

_SIGNS = {"gross": 1, "refunded": -1, "disputed": -1, "restored": 1, "paid_out": -1}
_FIGURE_OF = {"completed": "gross", "paid-out": "paid_out"}
_UNRECORDED = f"""
    WITH {ITEMS}
    SELECT date_trunc('minute', {{at}}) AS minute, coalesce(gateway, '') AS gateway,
           coalesce(currency, '') AS currency, status, count(*) AS count,
           count(*) - count(amount_minor) AS unsized, coalesce(sum(amount_minor), 0) AS amount_minor
    FROM items WHERE money = 'unrecorded' AND {{at}} >= %(start)s AND {{at}} < %(until)s
    GROUP BY 1, 2, 3, 4
"""


class Figures(TypedDict):
    """`net_minor` is gross, less refunded, disputed and paid out, plus restored.

    Unrecorded money, and money that was settled by hand, is paid and is in none of those.
    """

    currency: str
    count: int
    gross_minor: int
    refunded_minor: int
    disputed_minor: int
    restored_minor: int
    paid_out_minor: int
    net_minor: int
    unrecorded_count: int
    unrecorded_minor: int
    by_hand_count: int
    by_hand_minor: int


class DayTotal(Figures):
    day: date
    gateway: str


class PaymentTotals(TypedDict):
    """`currencies` sums the rows. Each warning says how the figures may fall short."""

    timezone: str
    rows: list[DayTotal]
    currencies: list[Figures]
    warnings: list[str]


class Unrecorded(TypedDict):
    minute: datetime
    gateway: str
    currency: str
    status: Standing
    count: int
    unsized: int
    """How many of them have an amount that is not known."""
    amount_minor: Decimal


FIGURES = tuple(Figures.__annotations__)[1:]


async def payment_totals(services: Services, span: Span, zone: tzinfo) -> PaymentTotals:
    warnings = await lag_warnings(services)
    async with open_books(services) as books:
        totals = await totals_in(books, span, zone)
    totals["warnings"] += warnings
    return totals


async def totals_in(books: Books, span: Span, zone: tzinfo) -> PaymentTotals:
    days: defaultdict[tuple[date, str, str], Counter[str]] = defaultdict(Counter)
    for it in await sums_by_day(books.session, span, zone):
        figures = days[it["day"], it["gateway"], it["currency"]]
        _add(figures, it["status"], it["count"], int(it["amount_minor"]))
    start, until = bounds_of(span)
    for entry in books.unpublished:
        if entry.status != "failed" and start <= entry.paid_at < until:
            figures = days[entry.paid_at.astimezone(zone).date(), entry.gateway, entry.currency]
            _add(figures, entry.status, 1, entry.amount_minor)
    unrecorded = await unrecorded_in(books, span, "paid")
    for paid in unrecorded:
        figures = days[paid["minute"].astimezone(zone).date(), paid["gateway"], paid["currency"]]
        name = "by_hand" if paid["status"] == "by-hand" else "unrecorded"
        figures[f"{name}_count"] += paid["count"]
        figures[f"{name}_minor"] += int(paid["amount_minor"])

    currencies: defaultdict[str, Counter[str]] = defaultdict(Counter)
    for (_, _, currency), figures in days.items():
        currencies[currency].update(figures)
    return {
        "timezone": str(zone),
        "rows": [
            cast(DayTotal, {"day": day, "gateway": gateway, **_figures(currency, figures)})
            for (day, gateway, currency), figures in sorted(days.items())
        ],
        "currencies": [_figures(*pair) for pair in sorted(currencies.items())],
        "warnings": await _warnings(books, span, unrecorded),
    }


async def unrecorded_in(books: Books, span: Span, clock: Clock) -> list[Unrecorded]:
    """Money that is paid and in no event, also where a person has settled it."""
    start, until = bounds_of(span)
    sql = _UNRECORDED.format(at=f"{clock}_at")
    return await books.session.structs(
        Unrecorded, sql, start=start, until=until, **books.item_parameters
    )


def tally(unrecorded: Iterable[Unrecorded]) -> str:
    """As `3 (129.00 USD, 1 of an unknown amount)`."""
    count, unsized, amounts = 0, 0, Counter[str]()
    for it in unrecorded:
        count, unsized = count + it["count"], unsized + it["unsized"]
        if it["count"] > it["unsized"]:
            amounts[it["currency"]] += int(it["amount_minor"])
    parts = [in_words(amount, code) or code for code, amount in sorted(amounts.items())]
    parts += [f"{unsized:,} of an unknown amount"] if unsized else []
    return f"{count:,} ({', '.join(parts)})"


def figures_to_show(totals: PaymentTotals) -> list[str]:
    """For people. Those that most sites never have are left out while they are zero."""
    usual = ("count", "gross_minor", "refunded_minor", "net_minor")
    rows = cast(list[Mapping[str, int]], totals["currencies"])
    used = {name for name in FIGURES if any(row[name] for row in rows)}
    used |= {name.replace("_count", "_minor") for name in used}
    return [name for name in FIGURES if name in (*usual, "unrecorded_minor", *used)]


async def _warnings(books: Books, span: Span, unrecorded: list[Unrecorded]) -> list[str]:
    warnings = books.warnings + await history_warnings(books.session, span)
    if unsized := sum(it["unsized"] for it in unrecorded):
        warnings.append(
            "Paid but not recorded, for an amount that only the provider knows: "
            f"{unsized:,}. They are in the counts, and in no sum."
        )
    earlier = await unrecorded_in(books, Span(until=span.start), "paid") if span.start else []
    if still_open := [it for it in earlier if it["status"] != "by-hand"]:
        warnings.append(f"Paid before this range, and still not recorded: {tally(still_open)}.")
    return warnings


def _add(figures: Counter[str], status: str, count: int, amount_minor: int) -> None:
    name = _FIGURE_OF.get(status, status)
    figures["count"] += count if status == "completed" else 0
    figures[f"{name}_minor"] += amount_minor
    figures["net_minor"] += _SIGNS[name] * amount_minor


def _figures(currency: str, figures: Counter[str]) -> Figures:
    return cast(Figures, {"currency": currency} | {name: figures[name] for name in FIGURES})
