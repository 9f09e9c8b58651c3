"""Refused webhooks, logged and counted. A stranger can send any number, so neither is one each."""

import time
from dataclasses import dataclass

from paystream.ids import new_id
from paystream.kafka.publisher import Publisher
from paystream.logs import log
from schemas.events import RefusedWebhooks
from schemas.topics import REFUSED, Publication

REPORT_SECONDS = 2.0
LOG_SECONDS = 10.0

_HOUR = 3600 * 10**6


@dataclass
class _Count:
    total: int = 0
    last_at: int = 0
    reported: int = 0
    logged: int = 0
    log_again_at: float = 0.0
    cause: str = ""


class Refusals:
    """For each provider and outcome: at most one line in ten seconds, and one record in two."""

    def __init__(self, publisher: Publisher) -> None:
        self._publisher = publisher
        self._process = new_id("ingress")
        self._counts: dict[tuple[int, str, str], _Count] = {}

    def note(self, provider: str, outcome: str, cause: str) -> None:
        """`cause` is in our own words."""
        now = time.time_ns() // 1000
        count = self._counts.setdefault((now - now % _HOUR, provider, outcome), _Count())
        count.total, count.last_at, count.cause = count.total + 1, now, cause
        _log_if_due(provider, outcome, count)

    async def report(self) -> None:
        """Running totals, so a record that is lost or repeated does no harm."""
        for (hour, provider, outcome), count in list(self._counts.items()):
            _log_if_due(provider, outcome, count)
            if count.total > count.reported:
                event = RefusedWebhooks(
                    process=self._process,
                    hour=hour,
                    provider=provider,
                    outcome=outcome,
                    count=count.total,
                    last_at=count.last_at,
                )
                await self._publisher.publish([Publication(REFUSED, provider, event)])
                count.reported = event.count
            elif hour + 2 * _HOUR < time.time_ns() // 1000:
                del self._counts[hour, provider, outcome]


def _log_if_due(provider: str, outcome: str, count: _Count) -> None:
    if count.total > count.logged and time.monotonic() >= count.log_again_at:
        log.warning(
            "webhook refused",
            provider=provider,
            outcome=outcome,
            cause=count.cause,
            count=count.total - count.logged,
        )
        count.logged, count.log_again_at = count.total, time.monotonic() + LOG_SECONDS
