"""The effects and reviews of some entities, in memory, with the changes still to be written."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Literal, NamedTuple

from msgspec.structs import replace

from paystream.effects.model import (
    Details,
    Done,
    Effect,
    NotYet,
    Outcome,
    Report,
    Review,
    name_of,
)
from paystream.effects.transitions import RetryPolicy, advance, as_it_counts
from paystream.ids import stable_id
from schemas.events import DeadLetter
from schemas.topics import DEAD_LETTERS, Publication

_WITHDRAWN = "withdrawn"

EntryKind = Literal["note", "webhook", "call", "poll", "not done", "doubt"]
"""A `call` is its outcome or a lookup's, and a `poll` is one that found nothing yet. `not done` is
an operator's word on an unknown. A `doubt` made every open effect unknown, after a restore."""


class Entry(NamedTuple):
    """A line of the journal. Its text is for people: a rule reads only its `kind`."""

    entity: str
    subject: str
    event: str
    detail: str | None = None
    actor: str | None = None
    kind: EntryKind = "note"
    part_of: str | None = None
    """The entity of the audit entry that lists this one, and stands for it in the audit log."""


class Book:
    """A flow's rules read and change this, and `store.save_book` writes it in one statement."""

    def __init__(
        self, now: int = 0, effects: Iterable[Effect] = (), reviews: Iterable[Review] = ()
    ) -> None:
        self.now = now
        self._effects: defaultdict[str, dict[str, Effect]] = defaultdict(dict)
        self._reviews: defaultdict[str, dict[str, Review]] = defaultdict(dict)
        for effect in effects:
            self._effects[effect.entity][effect.key] = effect
        for review in reviews:
            self._reviews[review.entity][review.id] = review
        self.new_effects: dict[tuple[str, str], Effect] = {}
        self.changed_effects: dict[str, Effect] = {}
        self.changed_reviews: dict[str, Review] = {}
        self.heard: dict[str, Outcome] = {}
        """The outcomes that moved an effect in this book, by its key."""
        self._waited: dict[tuple[str, str], float] = {}
        self.too_late: list[Report] = []
        """Reports of done for an effect that was done already."""
        self.journal: list[Entry] = []
        self.publications: list[Publication] = []
        self.dead_letters: list[DeadLetter] = []

    def effects_of(self, entity: str) -> Mapping[str, Effect]:
        return self._effects[entity]

    def reviews_of(self, entity: str) -> Mapping[str, Review]:
        return self._reviews[entity]

    @property
    def has_due_effects(self) -> bool:
        effects = (effect for held in self._effects.values() for effect in held.values())
        return any(effect.due_in is not None and effect.due_in <= 0 for effect in effects)

    def open_work(self, entity: str) -> list[str]:
        """What the entity's effects and reviews are waiting for, in plain words."""
        effects = self._effects[entity].values()
        reviews = self._reviews[entity].values()
        return [
            *(_awaited(effect) for effect in effects if effect.state not in ("done", "cancelled")),
            *(
                f"an operator (paystream reviews decide {review.id}): {review.reason}"
                for review in reviews
                if review.choice is None
            ),
        ]

    def want(self, intent: Effect) -> Effect:
        """Plan an effect. Until it may have happened, its request follows the latest intent."""
        known = self._effects[intent.entity].get(intent.key)
        if known is None:
            # It takes the place in the queue of the call that it follows. Or else, behind a
            # backlog, no payment would be finished until every one had been begun.
            waited = intent.due_in == 0 and self._waited.get((intent.entity, intent.receiver))
            return self.put(replace(intent, due_in=-waited) if waited else intent)
        if known.state == "cancelled":
            planned = replace(known, state="waiting", due_in=intent.due_in, reason=None)
        elif known.state != "waiting":
            return known
        elif known.sends == 0 and (intent.due_in or 0) == 0 < (known.due_in or 0):
            planned = replace(known, due_in=0.0)  # what it waited for has come
        elif known.request != intent.request:
            planned = known
        else:
            return known
        return self.put(replace(planned, request=intent.request, origin=intent.origin))

    def keep_only(self, entity: str, keys: set[str], reason: str) -> None:
        """Cancel the entity's other waiting effects."""
        for effect in list(self._effects[entity].values()):
            if effect.state == "waiting" and effect.key not in keys:
                self.cancel(effect, reason)

    def cancel(self, effect: Effect, reason: str) -> None:
        assert not effect.may_have_happened
        self.put(replace(effect, state="cancelled", due_in=None, reason=reason))
        self.journal.append(Entry(effect.entity, effect.key, "cancelled", reason))

    def details(self, key: str) -> Details | None:
        """What the handler said of an effect that became done in this book."""
        outcome = self.heard.get(key)
        return outcome.details if isinstance(outcome, Done) else None

    def just_done(self, kind: str) -> list[tuple[Effect, Details | None]]:
        """The effects that became done in this book, with their details. An operator gives none."""
        return [
            (effect, self.details(key))
            for key, effect in self.changed_effects.items()
            if effect.state == "done" and effect.kind == kind
        ]

    def leave_to_a_person(self, entity: str, key: str, reason: str) -> None:
        """Stop settling an unknown by machine."""
        effect = self._effects[entity].get(key)
        # A lookup that is out keeps its lease. Its report brings the flow's rules here again.
        if (
            effect
            and effect.state == "unknown"
            and effect.due_in is not None
            and not effect.is_asked
        ):
            self.put(replace(effect, due_in=None, reason=reason))

    def ask(
        self, flow: str, entity: str, matter: object, reason: str, choices: tuple[str, ...]
    ) -> Review:
        """Put a matter before an operator, once, and return the review with any decision."""
        review_id = _review_id(entity, matter)
        known = self._reviews[entity].get(review_id)
        review = Review(id=review_id, flow=flow, entity=entity, reason=reason, choices=choices)
        if known is not None and (known.choice is not None or known == review):
            return known
        if known is None:
            self.journal.append(Entry(entity, review_id, "review opened", reason))
        return self.put_review(review)

    def review_of(self, entity: str, matter: object) -> Review | None:
        """Unlike `ask`, it opens nothing."""
        reviews = self._reviews[entity]
        return reviews.get(_review_id(entity, matter)) if reviews else None

    def ask_while(
        self, flow: str, entity: str, matter: object, reason: str | None, choices: tuple[str, ...]
    ) -> str | None:
        """The operator's choice. The question is withdrawn when its reason goes.

        A mere note does not cover new facts, so they open it again. A decision stands.
        """
        review = self.review_of(entity, matter)
        if reason:
            is_stale = review and review.choice == "noted" and review.reason != reason
            if review and (is_stale or review.choice == _WITHDRAWN):
                self.put_review(replace(review, choice=None))
            return self.ask(flow, entity, matter, reason, choices).choice
        if review:
            self.withdraw(review)
        return None

    def withdraw(self, review: Review) -> None:
        if review.choice is None:
            self.put_review(replace(review, choice=_WITHDRAWN))
            self.journal.append(Entry(review.entity, review.id, "review withdrawn"))

    def record(self, report: Report, policy: RetryPolicy) -> None:
        report = as_it_counts(report)
        claimed, outcome = report.claimed, report.outcome
        effect = self._effects[claimed.entity][claimed.key]
        step = "call" if claimed.state == "in_flight" else "lookup"
        detail = outcome.result if isinstance(outcome, Done) else outcome.reason
        event = f"{step} {name_of(outcome)}"
        kind: EntryKind = "poll" if step == "call" and isinstance(outcome, NotYet) else "call"
        self.journal.append(Entry(effect.entity, effect.key, event, detail, kind=kind))

        was_resent = effect.sends > claimed.sends and effect.may_have_happened
        if isinstance(outcome, Done) and was_resent and not report.is_repeatable:
            reason = (
                f"{effect.key} may have happened twice: send {claimed.sends} was reported done "
                "after it had been declared not done and sent again"
            )
            self.ask(effect.flow, effect.entity, ("twice", effect.key), reason, ("noted",))
        if moved := advance(effect, report, policy):
            self.put(moved)
            self.heard[moved.key] = outcome
            self._waited[moved.entity, moved.receiver] = claimed.waited
            if moved.state == "dead":
                self.dead_letters.append(self._dead_letter(moved))
        elif isinstance(outcome, Done):
            self.too_late.append(report)

    def put(self, effect: Effect) -> Effect:
        effects = self._effects[effect.entity]
        if effect.key not in effects or (effect.entity, effect.key) in self.new_effects:
            self.new_effects[effect.entity, effect.key] = effect
        else:
            self.changed_effects[effect.key] = effect
        effects[effect.key] = effect
        return effect

    def put_review(self, review: Review) -> Review:
        self._reviews[review.entity][review.id] = self.changed_reviews[review.id] = review
        return review

    def _dead_letter(self, effect: Effect) -> DeadLetter:
        topic, partition, offset = effect.origin.split(":") if effect.origin else (None, "", "")
        return DeadLetter(
            id=letter_id(effect.key, effect.sends),
            consumer=effect.receiver if effect.receiver in DEAD_LETTERS else effect.flow,
            reason=effect.reason or "refused",
            attempts=effect.attempts,
            received_at=self.now,
            payload=effect.request.encode(),
            topic=topic,
            partition=int(partition) if topic else None,
            offset=int(offset) if topic else None,
            key=effect.entity.encode(),
            effect_key=effect.key,
        )


def letter_id(key: str, sends: int) -> str:
    """Of the dead letter of an effect that ran out of attempts."""
    return stable_id(key, sends)


def _review_id(entity: str, matter: object) -> str:
    return stable_id(entity, matter)[:16]


def _awaited(effect: Effect) -> str:
    if effect.state == "in_flight":
        return f"the answer to {effect.key}"
    if effect.state == "dead":
        return f"an operator (paystream dlq redrive) for {effect.key}: {effect.reason}"
    if effect.state == "unknown":
        who = "an operator (paystream effects resolve)" if effect.due_in is None else "a lookup"
        return f"{who} to settle {effect.key}: {effect.reason}"
    if effect.reason:
        return f"another try of {effect.key}: {effect.reason}"
    return f"the first try of {effect.key}"
