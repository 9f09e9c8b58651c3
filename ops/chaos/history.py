"""What the faults of a run were, when each was in force, and how much each can explain."""

import math
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from itertools import chain
from typing import NamedTuple

LEASE_SECONDS = 8
BREAKER_SECONDS = 30
"""The longest that a breaker stays open between two trials."""
_CLAIMED_MEANWHILE = 2


class Span(NamedTuple):
    """One fault, in seconds of the steady clock."""

    name: str
    target: str
    began: float
    ended: float
    cuts_off: int = 0
    """How many sinks lose their open calls to it."""
    open_calls: Mapping[str, int] | None = None
    """By entity, those in flight as it struck. None if PostgreSQL could not say."""

    def strands(self, entities: tuple[str, ...], slots: int) -> int:
        if self.open_calls is None:
            return slots * self.cuts_off
        ours = (count for name, count in self.open_calls.items() if name.startswith(entities))
        return sum(ours) + _CLAIMED_MEANWHILE


class Ask(NamedTuple):
    """A buyer's request for a code, a page or a prompt, and why it brought none."""

    began: float
    ended: float
    answer: str


@dataclass
class History:
    spans: list[Span] = field(default_factory=list)
    spoiled: Counter[tuple[str, str]] = field(default_factory=Counter)
    """By provider and route, the calls that were answered 500 or whose reply was dropped."""

    def unknowns_explained(
        self, routes: Mapping[str, Collection[str]], entities: tuple[str, ...], slots: int
    ) -> int:
        """The spoiled calls to these routes, and these entities' calls that were cut off.

        Where those could not be counted, all `slots` of each sink that was struck are.
        """
        spoiled = sum(self.spoiled[name, route] for name in routes for route in routes[name])
        return spoiled + sum(span.strands(entities, slots) for span in self.spans)

    def in_the_way_of(self, ask: Ask, also: Collection[str] = ()) -> str | None:
        """A buyer needs a provider, PostgreSQL and a sink. `also` names further targets."""
        spans = [s for s in self.spans if s.target in ("providers", *also) or s.cuts_off]
        spans.sort(key=lambda span: span.began - span.ended)  # the longest is the likeliest cause
        begun = [span for span in spans if span.began <= ask.ended]
        causes = chain(
            (span.name for span in begun if ask.began <= span.ended),
            (f"just after: {s.name}" for s in begun if self._lingers(s, ask.began)),
        )
        return next(causes, None)

    def _lingers(self, span: Span, until: float) -> bool:
        return until <= span.ended + BREAKER_SECONDS and until <= self._healed(span)

    def _healed(self, span: Span) -> float:
        """When its leases have run out, or the breakers that it opened have closed."""
        if span.target != "providers":
            return span.ended + LEASE_SECONDS
        # A pause that doubles is no longer than the failures that built it up, in a row.
        since = healed = -math.inf
        for it in sorted(self.spans, key=lambda it: it.began):
            if it.target == "providers" and it.began <= span.began:
                since = since if it.began <= healed else it.began
                healed = it.ended + min(it.ended - since, BREAKER_SECONDS)
        return healed
