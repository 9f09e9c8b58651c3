"""Lists and totals of payments, with a year's events and with ten times as many in that year."""

import asyncio
import random
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from datetime import UTC, datetime, timedelta
from functools import partial
from itertools import islice
from statistics import median
from typing import Any

from ops.bench.bench import Bench, check
from ops.local.deployment import Deployment
from paystream.db.database import Database
from paystream.settings import load_settings
from paystream.totals.entries import Entry, Status
from paystream.totals.store import add_entries

_EVENTS = 1_000_000
_REQUESTS = 7
_BATCH = 2000
_BEGAN, _YEAR = datetime(2026, 1, 1, tzinfo=UTC), timedelta(days=365)
_SOURCES = (
    ("carts", "moola", "USD"),
    ("billing", "cardcom", "ILS"),
    ("orders", "paypal", "USD"),
    ("orders", "paypal", "EUR"),
    ("orders", "mpesa", "KES"),
    ("vending", "mercadopago", "ARS"),
)
_RARE = 3
"""The oldest events, which alone are disputes at their gateway."""

_LISTS: dict[str, dict[str, str]] = {
    "newest": {},
    "five minutes": {"from": "2026-07-01 10:00", "until": "2026-07-01 10:05"},
    "deep page": {"until": "2026-02-01"},
    "rare status": {"status": "disputed"},
    "rare gateway": {"flow": "orders", "gateway": "pesapal"},
    "no match": {"flow": "carts", "gateway": "paypal", "status": "refunded"},
}
_TOTALS: dict[str, dict[str, str]] = {
    "all, UTC": {},
    "all, +05:45": {"timezone": "Asia/Kathmandu"},
    "a month, odd ends": {
        "from": "2026-03-01 10:03:20",
        "until": "2026-04-01 17:41:07",
        "timezone": "America/New_York",
    },
}


def lists_and_totals(bench: Bench) -> None:
    """Each ratio is that of the question which slows the most."""
    with ExitStack() as stack:
        sizes = {"a tenth": _EVENTS // 10, "all": _EVENTS}
        sites = {name: stack.enter_context(bench.deployment("api")) for name in sizes}
        for name, running in sites.items():
            _check_answers(running, asyncio.run(_fill(running, sizes[name])))
        for ratio, path, questions in (
            ("list_at_10x", "/v1/payments", _LISTS),
            ("totals_at_10x", "/v1/payment-totals", _TOTALS),
        ):
            for question, query in questions.items():
                contenders: dict[str, Callable[[], float]] = {
                    name: partial(_milliseconds, running, path, query)
                    for name, running in sites.items()
                }
                times = bench.alternate(f"{path}, {question}, ms", contenders)
                slowed = times["all"] / times["a tenth"]
                bench.ratios[ratio] = max(bench.ratios.get(ratio, 0), slowed)


def _ask(running: Deployment, path: str, query: dict[str, str]) -> Any:
    return running.api("GET", path, params=query).raise_for_status().json()


def _milliseconds(running: Deployment, path: str, query: dict[str, str]) -> float:
    def once() -> float:
        began = time.perf_counter()
        _ask(running, path, query)
        return (time.perf_counter() - began) * 1000

    return median(once() for _ in range(_REQUESTS))


def _check_answers(running: Deployment, gross: Counter[str]) -> None:
    for question in ("all, UTC", "all, +05:45"):
        sums = _ask(running, "/v1/payment-totals", _TOTALS[question])["currencies"]
        check({it["currency"]: it["gross_minor"] for it in sums} == gross, "a total is wrong")
    for question, rows in (("newest", 100), ("rare status", _RARE), ("no match", 0)):
        found = _ask(running, "/v1/payments", _LISTS[question])["rows"]
        check(len(found) == rows, "a list is wrong")


async def _fill(running: Deployment, events: int) -> Counter[str]:
    """By the outbox's own statement. Returns the gross of each currency."""
    database, entries = Database(load_settings(running.settings)), _entries(events)
    gross: Counter[str] = Counter()
    try:
        while batch := list(islice(entries, _BATCH)):
            await database.atomically(partial(add_entries, entries=batch))
            for it in batch:
                gross[it.currency] += it.amount_minor * (it.status == "completed")
        async with database.report() as session:
            await session.rows("ANALYZE payment_events, payment_sums")
    finally:
        await database.close()
    return gross


def _entries(events: int) -> Iterator[Entry]:
    chance = random.Random(0)
    usual: list[Status] = ["completed", "failed", "refunded"]
    for number in range(events):
        flow, gateway, currency = chance.choice(_SOURCES)
        [status] = chance.choices(usual, (90, 8, 2))
        if number < _RARE:
            flow, gateway, status = "orders", "pesapal", "disputed"
        at = _BEGAN + _YEAR * ((number + chance.random()) / events)
        yield Entry(
            id=chance.randbytes(16).hex(),
            came_at=at,
            paid_at=at,
            flow=flow,
            gateway=gateway,
            status=status,
            reference=chance.randbytes(8).hex(),
            payment_id=f"L{number}",
            amount_minor=chance.randint(100, 20_000),
            currency=currency,
        )
