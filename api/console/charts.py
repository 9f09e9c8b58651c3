"""Stacked bars over time, worked out as shares of the chart so that it fits any screen."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta
from functools import partial
from typing import NamedTuple

from api.console.views import address, money
from paystream.catalogue import BUILT_IN
from paystream.declaration import Flow
from paystream.money import is_currency
from paystream.times import to_datetime
from paystream.totals import Total
from paystream.totals.entries import TAKEN_BACK

_COLOURS = 9
"""As console.css has them. The last is for events under a name that no flow has."""


class Span(NamedTuple):
    step: timedelta
    steps: int
    unit: str


SPANS = {
    "hour": Span(timedelta(minutes=1), 60, "minute"),
    "day": Span(timedelta(hours=1), 24, "hour"),
    "month": Span(timedelta(days=1), 30, "day"),
}


class Bar(NamedTuple):
    x: int
    top: float
    height: float
    colour: int
    label: str


@dataclass(frozen=True)
class Chart:
    title: str
    total: str
    note: str
    peak: str
    bars: list[Bar]
    legend: dict[str, int]
    whole: str = ""
    """The address of the list of all that came in during the chart's time."""
    columns: list[str] = field(default_factory=list)
    """The same for each step, by its `x`."""


def charts_of(totals: Iterable[Total], span: Span, flows: Sequence[Flow] = BUILT_IN) -> list[Chart]:
    """Payments by flow, and then the money of each currency: two are never added together."""
    colours = {flow.name: number % (_COLOURS - 1) for number, flow in enumerate(flows)}
    payments: Counter[tuple[int, str]] = Counter()
    by_currency: defaultdict[str, Counter[tuple[int, str]]] = defaultdict(Counter)
    given_back: Counter[str] = Counter()
    now = datetime.now(UTC)
    present = now - (now - to_datetime(0)) % span.step
    for row in totals:
        if "start" in row:  # the database's clock decides which step is the present one
            present = row["start"] + row["ago"] * span.step
        if row["kind"] == "completed":
            payments[row["ago"], row["flow"]] += row["count"]
        if not is_currency(row["currency"]):
            continue
        if row["kind"] == "completed":
            by_currency[row["currency"]][row["ago"], row["flow"]] += int(row["amount_minor"])
        elif row["kind"] in TAKEN_BACK:
            given_back[row["currency"]] += int(row["amount_minor"])
    charts = [_chart("Payments", payments, span, colours, "{:,}".format)]
    for currency in sorted({*by_currency, *given_back}):
        back = f"{money(given_back[currency], currency)} given back" if given_back[currency] else ""
        say = partial(money, currency=currency)
        charts.append(
            _chart(f"Money in {currency}", by_currency[currency], span, colours, say, back)
        )
    starts = [present - ago * span.step for ago in reversed(range(span.steps))]
    columns = [_list_of(start, start + span.step) for start in starts]
    return [replace(it, whole=_list_of(starts[0]), columns=columns) for it in charts]


def _list_of(start: datetime, until: datetime | None = None) -> str:
    first, last = (it and f"{it:%Y-%m-%d %H:%M}Z" for it in (start, until))
    return address("/payments", **{"from": first, "until": last})


def _chart(
    title: str,
    values: Counter[tuple[int, str]],
    span: Span,
    colours: Mapping[str, int],
    say: Callable[[int], str],
    note: str = "",
) -> Chart:
    heights: Counter[int] = Counter()
    for (ago, _), value in values.items():
        heights[ago] += value
    peak = max(heights.values(), default=0)
    bars, legend = [], {}
    for (ago, flow), value in sorted(values.items()):
        colour = legend[flow] = colours.get(flow, _COLOURS - 1)
        top, height = 100 - 100 * heights[ago] / (peak or 1), 100 * value / (peak or 1)
        when = f"{ago} {span.unit}{'s' * (ago != 1)} ago" if ago else f"this {span.unit}"
        bars.append(Bar(span.steps - 1 - ago, top, height, colour, f"{flow}, {when}: {say(value)}"))
        heights[ago] -= value
    return Chart(title, say(values.total()), note, say(peak), bars, legend)
