"""Lists and totals of payments, under `/v1`."""

import io
from datetime import tzinfo
from typing import Annotated, Literal

from fastapi import Depends, Query, Response

from api.auth import AppServices
from api.bodies import After, ExactResponse, Limit, guarded_router
from api.downloads import WARNING, download, json_or_csv
from paystream.export.sheets import MOST_DOWNLOADED, totals_sheet, write_list
from paystream.operating.payment_list import (
    STATUSES,
    Filter,
    PaymentList,
    list_payments,
    read_filter,
)
from paystream.operating.payment_totals import PaymentTotals, payment_totals
from paystream.services import Services
from paystream.typed_times import FORMS, parse_span, parse_zone

router = guarded_router("payment lists", "/v1")

Start = Annotated[str | None, Query(alias="from", description=f"A time such as {FORMS}.")]
Until = Annotated[str | None, Query(description="Stop just before this time.")]
Zone = Annotated[
    str | None, Query(description="Of days, and of times that name none. Default: UTC.")
]
Format = Annotated[
    Literal["json", "csv"],
    Query(alias="format", description=f"CSV has no pages. Its warnings are `{WARNING}` headers."),
]


async def _wanted(
    start: Start = None,
    until: Until = None,
    timezone: Zone = None,
    flow: str | None = None,
    gateway: str | None = None,
    status: Annotated[str | None, Query(description=f"One of {', '.join(STATUSES)}.")] = None,
    by: Annotated[
        str | None, Query(description="`came`, the default, or `paid`: which time is meant.")
    ] = None,
) -> Filter:
    return read_filter(start, until, timezone, flow, gateway, status, by)


Wanted = Annotated[Filter, Depends(_wanted)]


@router.get("/payments", responses=json_or_csv(PaymentList, 422))
async def get_payments(
    services: AppServices,
    wanted: Wanted,
    timezone: Zone = None,
    after: After = None,
    limit: Limit = 100,
    shape: Format = "json",
) -> Response:
    """The payments of every flow, newest first, with those that still wait or need a person."""
    if shape == "csv":
        return await list_download(services, wanted, parse_zone(timezone))
    return ExactResponse(await list_payments(services, wanted, after, limit))


@router.get("/payment-totals", responses=json_or_csv(PaymentTotals))
async def get_payment_totals(
    services: AppServices,
    start: Start = None,
    until: Until = None,
    timezone: Zone = None,
    shape: Format = "json",
) -> Response:
    """By day, gateway and currency, with the money that is paid and not yet recorded."""
    zone = parse_zone(timezone)
    totals = await payment_totals(services, parse_span(start, until, zone), zone)
    return totals_download(totals) if shape == "csv" else ExactResponse(totals)


async def list_download(services: Services, wanted: Filter, zone: tzinfo) -> Response:
    file = io.BytesIO()
    warnings = await write_list(services, file, wanted, zone, MOST_DOWNLOADED)
    return download("payments", file.getvalue(), warnings)


def totals_download(totals: PaymentTotals) -> Response:
    return download("totals", totals_sheet(totals), totals["warnings"])
