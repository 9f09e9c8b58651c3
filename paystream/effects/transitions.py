"""How an outcome moves an effect.

    waiting ─▶ in flight ─▶ done
       ▲           ├─▶ certainly not done ─▶ waiting again; out of attempts ─▶ dead
       └───────────┴─▶ unknown ─▶ ask the receiver ─▶ done │ certainly not done │ a person

The step into flight, and from an expired lease to unknown, is the claim in `store.py`.
"""

import dataclasses
from dataclasses import dataclass

from msgspec.structs import replace

from paystream.effects import polling
from paystream.effects.model import (
    Done,
    Effect,
    NotYet,
    Pending,
    Refused,
    Report,
    Unavailable,
    Unknown,
)
from paystream.effects.polling import Poll, asked_again, backoff
from paystream.moved import moved

MAX_LOOKUPS = 5
MAX_UNANSWERED_LOOKUPS = 9
_MAX_OUTAGE_BACKOFF_SECONDS = 30.0
_FIRST_LOOKUP_SECONDS = 5.0
_DID_NOT_HAPPEN = "the receiver says that it did not happen: `not done` sends it again"
_LOOKUP_FAILED = "the last lookup failed: "


@dataclass(frozen=True)
class RetryPolicy:
    """The first wait after a refusal, and how many refusals make a dead letter."""

    base_seconds: float
    max_attempts: int


def advance(effect: Effect, report: Report, policy: RetryPolicy) -> Effect | None:
    """The effect after a report, or None if the report is out of date."""
    claimed, outcome = report.claimed, report.outcome
    if effect.state == "done":
        return None
    if isinstance(outcome, Done):
        # Believed however late it comes, even over an operator's "not done": it prevents a repeat.
        return replace(done(effect, outcome.result), request=claimed.request)
    if effect.sends != claimed.sends or not effect.may_have_happened:
        return None
    if effect.is_asked and claimed.state == "unknown":
        effect = replace(effect, is_asked=False)
    if isinstance(outcome, Pending) and outcome.reference:
        effect = replace(effect, result=outcome.reference)
    if isinstance(outcome, Refused):
        return _refused(effect, outcome, policy)
    if isinstance(outcome, NotYet):
        wait = Poll(policy.base_seconds).wait(effect) if outcome.wait is None else outcome.wait
        return replace(asked_again(effect, wait), reason=outcome.reason)
    if claimed.state == "unknown":
        return _still_unknown(effect, outcome, policy)
    if isinstance(outcome, Unavailable):
        wait = _outage_backoff(effect, outcome, policy)
        return replace(effect, state="waiting", due_in=wait, reason=outcome.reason)
    wait = max(min(policy.base_seconds, _FIRST_LOOKUP_SECONDS), outcome.wait)
    first_lookup = None if outcome.needs_person else wait
    return replace(effect, state="unknown", due_in=first_lookup, lookups=0, reason=outcome.reason)


def as_it_counts(report: Report) -> Report:
    """A lookup that a person asked for finds the call done, or else hands it back to them."""
    claimed, outcome = report.claimed, report.outcome
    if not (claimed.only_looks and claimed.state == "unknown") or isinstance(outcome, Done):
        return report
    if isinstance(outcome, Unknown):
        return dataclasses.replace(report, outcome=dataclasses.replace(outcome, needs_person=True))
    is_unanswered = isinstance(outcome, Unavailable)
    reason = _with_failed_lookup(claimed, outcome.reason) if is_unanswered else _DID_NOT_HAPPEN
    return dataclasses.replace(report, outcome=Unknown(reason, needs_person=True))


def unclaimed(effect: Effect, claimed: Effect) -> Effect | None:
    """As it was before a claim that led to no call. None if that claim no longer holds."""
    if (effect.state, effect.sends) != (claimed.state, claimed.sends):
        return None
    effect = replace(effect, due_in=-claimed.waited)
    if effect.state == "in_flight":
        return replace(effect, state="waiting", sends=effect.sends - 1)
    return replace(effect, is_asked=False) if effect.is_asked else None


def looked_up_again(effect: Effect) -> Effect:
    return replace(effect, due_in=0.0, only_looks=True)


def done(effect: Effect, result: str | None) -> Effect:
    return replace(effect, state="done", due_in=None, reason=None, result=result)


def afresh(effect: Effect) -> Effect:
    """Due now, under the same key, with all its attempts."""
    return replace(effect, state="waiting", due_in=0.0, attempts=0, lookups=0, reason=None)


def _refused(effect: Effect, outcome: Refused, policy: RetryPolicy) -> Effect:
    attempts = effect.attempts + 1
    effect = replace(effect, attempts=attempts, lookups=0, reason=outcome.reason)
    if outcome.is_final or attempts >= policy.max_attempts:
        return replace(effect, state="dead", due_in=None)
    return replace(effect, state="waiting", due_in=backoff(effect, policy.base_seconds, attempts))


def _still_unknown(effect: Effect, outcome: Unavailable | Unknown, policy: RetryPolicy) -> Effect:
    """It stays unknown meanwhile, so that it is looked up and never sent again."""
    said = outcome if isinstance(outcome, Unknown) else None
    poll = Poll(policy.base_seconds, times=MAX_LOOKUPS if said else MAX_UNANSWERED_LOOKUPS)
    wait = max(poll.wait(effect), said.wait if said else 0)
    reason = said.reason if said else _with_failed_lookup(effect, outcome.reason)
    effect = replace(asked_again(effect, wait), state=effect.state, reason=reason)
    is_last = poll.is_over(effect) or (said and said.needs_person)
    return replace(effect, due_in=None) if is_last else effect


def _with_failed_lookup(effect: Effect, cause: str) -> str:
    """Alone, "could not connect" would tell an operator that the call itself never went out."""
    why_unknown = (effect.reason or "").partition(_LOOKUP_FAILED)[0].removesuffix("; ")
    return "; ".join(filter(None, (why_unknown, _LOOKUP_FAILED + cause)))


def _outage_backoff(effect: Effect, outcome: Unavailable, policy: RetryPolicy) -> float:
    # Short, because the receiver's breaker already spaces the calls out.
    wait = backoff(effect, min(policy.base_seconds, 1.0), effect.sends)
    asked_for = min(outcome.retry_after or 0.0, polling.MAX_BACKOFF_SECONDS)
    return max(min(wait, _MAX_OUTAGE_BACKOFF_SECONDS), asked_for)


__getattr__ = moved(__name__, "paystream.effects.polling", "MAX_BACKOFF_SECONDS")
