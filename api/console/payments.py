"""The pages of payments and their totals."""

from datetime import date, datetime, timedelta
from functools import partial

from fastapi import Request, Response

from api.auth import AppServices
from api.bodies import After
from api.console.guard import closed_router
from api.console.views import address, render
from api.payment_list import Start, list_download, totals_download
from paystream.errors import BadTimeError, UnusableError
from paystream.export.sheets import amount_of
from paystream.operating.books import lag_warnings, open_books
from paystream.operating.payment_list import STATUSES, gaps, names_in, page_in, read_filter
from paystream.operating.payment_totals import figures_to_show, payment_totals
from paystream.totals.buckets import part_of
from paystream.typed_times import parse_span, parse_zone

router = closed_router()

PAGE_SIZE = 50
USUAL_RANGE = timedelta(days=30)

_LIST_FIELDS = ("from", "until", "timezone", "flow", "gateway", "status", "by")


@router.get("/payments")
async def payments(request: Request, services: AppServices, after: After = None) -> Response:
    asked = _asked(request, _LIST_FIELDS)
    page = partial(_page, request, "payments", asked, statuses=STATUSES)
    try:
        wanted, zone = read_filter(*map(asked.get, _LIST_FIELDS)), parse_zone(asked.get("timezone"))
    except (BadTimeError, UnusableError) as error:
        return page(400, problem=str(error), names=None, wanted=None)
    lag = await lag_warnings(services)
    async with open_books(services) as books:
        found, names = await page_in(books, wanted, after, PAGE_SIZE), await names_in(books)
        warnings = await gaps(books, wanted) + lag
    return page(found=found, names=names, wanted=wanted, zone=zone, warnings=warnings)


@router.get("/payments.csv")
async def payments_sheet(request: Request, services: AppServices) -> Response:
    asked = request.query_params
    wanted = read_filter(*map(asked.get, _LIST_FIELDS))
    return await list_download(services, wanted, parse_zone(asked.get("timezone")))


@router.get("/totals")
async def totals(request: Request, services: AppServices, start: Start = None) -> Response:
    asked = _asked(request, _LIST_FIELDS[:3])
    page = partial(_page, request, "totals", asked)
    try:
        zone = parse_zone(asked.get("timezone"))
        if start is None and "until" not in asked:  # a blank, as the form sends it, is all history
            asked["from"] = str(datetime.now(zone).date() - USUAL_RANGE)
        span = parse_span(asked.get("from"), asked.get("until"), zone)
    except BadTimeError as error:
        return page(400, problem=str(error))

    def list_of(day: date, **more: str) -> str:
        first, last = (it.astimezone(zone).isoformat() for it in part_of(day, zone, span))
        times = {"from": first, "until": last, "timezone": asked.get("timezone")}
        return address("/payments", **times, by="paid", **more)

    found = await payment_totals(services, span, zone)
    return page(
        totals=found,
        figures=figures_to_show(found),
        warnings=found["warnings"],
        list_of=list_of,
        zone=zone,
    )


@router.get("/totals.csv")
async def totals_sheet(request: Request, services: AppServices) -> Response:
    asked = request.query_params
    zone = parse_zone(asked.get("timezone"))
    span = parse_span(asked.get("from"), asked.get("until"), zone)
    return totals_download(await payment_totals(services, span, zone))


def _asked(request: Request, fields: tuple[str, ...]) -> dict[str, str]:
    given = {name: request.query_params.get(name, "").strip() for name in fields}
    return {name: text for name, text in given.items() if text}


def _page(
    request: Request, name: str, asked: dict[str, str], status: int = 200, **values: object
) -> Response:
    usual = {"asked": asked, "amount": _amount, "problem": None, "warnings": (), "zone": "UTC"}
    return render(request, name, status, **usual | values)


def _amount(minor: int | None, currency: str | None) -> str:
    amount = amount_of(minor, currency)
    return (amount or "") if amount is None or isinstance(amount, str) else f"{amount:,}"
