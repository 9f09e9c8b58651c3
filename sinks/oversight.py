"""The work that belongs to no flow, and keeps every payment and webhook accounted for."""

import asyncio
from collections.abc import Awaitable, Callable, Collection, Iterable
from functools import partial

from paystream import metrics
from paystream.operating import refusals
from paystream.operating.judge import Judge, turn_seconds
from paystream.operating.lost_records import LOOK_SECONDS, LossWatch
from paystream.operating.retention import retention_used
from paystream.operating.unused import Ties
from paystream.services import Services
from paystream.waiting import repeat
from schemas.topics import REFUSALS, UNUSED
from sinks.wiring import Part

_RETENTION_SECONDS = 15


def parts(services: Services) -> list[Part]:
    ties, every = Ties(services), turn_seconds(services.settings)
    chores = [(ties.tie_letters, min(every, 1.0)), (Judge(services).take_turn, every)]
    return [Part(UNUSED, ties.tie_webhooks, chores=chores), Part(REFUSALS, refusals.keep)]


def watches(
    services: Services, running: Iterable[Part]
) -> list[Callable[[asyncio.Event], Awaitable[None]]]:
    """The jobs that tell of records which Kafka has deleted unread, or soon will."""
    on = {"streams", *(part.name for part in running if part.write)}
    return [
        partial(repeat, LossWatch(services, on).look, LOOK_SECONDS),
        partial(repeat, partial(_gauge_retention, services, on), _RETENTION_SECONDS),
    ]


async def _gauge_retention(services: Services, on: Collection[str]) -> None:
    found = await asyncio.to_thread(retention_used, services, on)
    metrics.RETENTION_USED.clear()
    for used in found:
        metrics.RETENTION_USED.labels(used.consumer, used.topic, used.setting).set(used.share)
