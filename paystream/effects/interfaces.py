"""What a flow and a receiver give the effect runner."""

from collections.abc import Collection, Mapping
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass
from typing import Protocol

from paystream.db.database import Session
from paystream.effects.book import Book
from paystream.effects.model import Effect, Outcome, Report
from paystream.effects.transitions import RetryPolicy


class Handler(Protocol):
    """One kind of outside call. No database connection is held while either method runs.

    A NotSentError or an UnavailableError that escapes counts as Unavailable, so neither may escape
    once a call has gone out. Any other exception, and the end of the lease, count as Unknown.

    One for a question or a notification may set `is_repeatable = True`. Nobody is then told if it
    turns out to have gone twice.
    """

    async def perform(self, effect: Effect) -> Outcome:
        """Make the call, once, and name the outcome. "In flight" is already committed."""

    async def settle(self, effect: Effect) -> Outcome:
        """Find out what became of a call whose outcome is unknown.

        Look it up, or resend it if a repeat is harmless. Return Done; Refused if it certainly did
        not happen, which lets it be sent again; NotYet to have it
        sent again at no cost; Unavailable if the receiver gave no answer; or
        Unknown. The last two are asked again a few times, and then go to a person.

        A refusal of a resend says nothing of the first call: it is Unknown.
        """


class Planner(Protocol):
    """A flow's side of the bargain: it decides what follows from a change to its effects."""

    allows_cancelling: bool
    """False for a flow that would only plan a cancelled effect again."""

    def open(
        self, session: Session, entities: Collection[str]
    ) -> AbstractAsyncContextManager[Book]:
        """Lock the entities and yield their book. On exit, apply the flow's rules and save it."""


@dataclass(frozen=True)
class Receiver:
    """An outside system, with its own slots, rate limit and breaker."""

    name: str
    handlers: Mapping[str, Handler]
    """By the effect's kind."""
    slots: int
    policy: RetryPolicy
    calls_per_second: float | None = None

    def report(self, claimed: Effect, outcome: Outcome) -> Report:
        handler = self.handlers.get(claimed.kind)
        return Report(claimed, outcome, getattr(handler, "is_repeatable", False))
