"""How many calls a receiver may get now: a circuit breaker and a rate limit.

The caller passes the time, in seconds of any steady clock.
"""

from paystream.effects.model import Done, NotYet, Pending, Refused, Report, Unavailable
from paystream.effects.polling import MAX_BACKOFF_SECONDS

FAILURES_TO_OPEN = 5
_MAX_COOLDOWN_SECONDS = 30.0


class Gate:
    """Ask `allowance` before claiming, then tell it what you `took` and what you `heard`."""

    def __init__(self, first_cooldown: float, calls_per_second: float | None = None) -> None:
        self._first_cooldown = first_cooldown
        self._rate = calls_per_second
        self._failures = 0
        self._counted: set[str] = set()
        self._cooldown = first_cooldown
        self._closed_until = 0.0
        self._next_call_at = 0.0

    @property
    def is_broken(self) -> bool:
        return self._failures >= FAILURES_TO_OPEN

    @property
    def is_wide_open(self) -> bool:
        """No rate spaces the calls out, and the last that told us anything went well."""
        return not (self._rate or self._failures)

    def allowance(self, now: float, free_slots: int, calls_out: int) -> int:
        if self.wait(now) > 0:
            return 0
        if self.is_broken:
            # One trial at a time: against a failing receiver, each call can leave an unknown.
            return min(free_slots, 0 if calls_out else 1)
        if self._rate:
            return min(free_slots, 1 + int((now - self._earliest_credit(now)) * self._rate))
        return free_slots

    def wait(self, now: float) -> float:
        """Seconds until the allowance can be above zero."""
        return max(self._closed_until - now, self._next_call_at - now, 0.0)

    def took(self, calls: int, now: float) -> None:
        if self._rate and calls:
            self._next_call_at = self._earliest_credit(now) + calls / self._rate

    def heard(self, report: Report, now: float) -> None:
        outcome = report.outcome
        if isinstance(outcome, Unavailable) and outcome.retry_after:
            until = now + min(outcome.retry_after, MAX_BACKOFF_SECONDS)
            self._closed_until = max(self._closed_until, until)
        if report.claimed.state != "in_flight":
            return  # a lookup route can be broken while the calls work, and the reverse
        if isinstance(outcome, Unavailable) and outcome.is_isolated:
            return
        if isinstance(outcome, Done | NotYet | Pending) or (
            isinstance(outcome, Refused) and not outcome.may_be_outage
        ):
            self._failures, self._cooldown = 0, self._first_cooldown
            self._counted.clear()
            return
        if not self.is_broken:
            if report.claimed.sends > 1 and report.claimed.key in self._counted:
                return  # one request that fails again and again is not an outage
            self._counted.add(report.claimed.key)
        self._failures += 1
        if self.is_broken and now >= self._closed_until:
            self._closed_until = now + self._cooldown
            self._cooldown = min(self._cooldown * 2, _MAX_COOLDOWN_SECONDS)

    def _earliest_credit(self, now: float) -> float:
        # Idle time earns a burst of at most a tenth of a second's calls.
        return max(self._next_call_at, now - 0.1)
