"""Where a payment stands: finished, waiting for a named thing until a deadline, or with a person.

Each flow derives it in one pure function of what is stored. `Evidence` holds what they share.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from typing import Literal, NamedTuple

from paystream.effects.book import Book, letter_id
from paystream.effects.model import Effect, Review
from paystream.times import to_datetime

HANDLED = "handled"
"""The one choice of a review that a disposition opens: a person has dealt with the payment."""
MONEY_BACK_CHOICES = (HANDLED, "harmless")
"""Of a review about a webhook that no flow acts on, and that speaks of money going back."""
LAST_LOOK = "last-look"
"""The `kind` of an effect that only asks the provider, once more, what became of a payment."""
NO_ANSWER = "no clear answer: "
"""Begins the result of a look that ended without saying whether money moved."""

_LONGEST_GAP = timedelta(days=1)
_MISSED_FOR_GOOD = timedelta(days=3)
_SEE_THE_RECEIVER = "`paystream show` says why the call has not gone through"


@dataclass(frozen=True)
class Finished:
    """The provider and our books agree, or no money moved and none can."""

    why: str


@dataclass(frozen=True)
class Waiting:
    """For a named thing. Past the deadline it needs a person, unless no money can have moved."""

    what: str
    """It must not change while the wait is the same: other words open another review."""
    since: datetime
    deadline: datetime
    advice: str = ""
    """What a person should do once it is overdue."""
    may_have_moved: bool = True
    calls: tuple[str, ...] = ()
    """The keys of the effects that it waits for."""
    is_closed: bool = False
    """It has ended unpaid, and only the provider's confirmation of that is awaited."""


@dataclass(frozen=True)
class NeedsPerson:
    """It is on the list of decisions, as the row `listed_as` or else by a review of its own."""

    reason: str
    advice: str = ""
    listed_as: str | None = None
    overdue: Waiting | None = None
    """The wait that ran out, if that is the reason."""


Disposition = Finished | Waiting | NeedsPerson


class Look(NamedTuple):
    """A question to the provider, which is planned once its time has come."""

    at: datetime
    effect: Effect


Money = Literal["recorded", "unrecorded", "unconfirmed", "outgoing"]
"""It is in `payments.events`; it is paid, and in no event; it may be paid; it is to go out."""


class Item(NamedTuple):
    """A payment's money, or one line's, as lists and totals show it."""

    flow: str
    gateway: str | None
    payment_id: str | None
    """With `flow` and `gateway`, as its events have it."""
    money: Money
    amount_minor: int | None
    """None where it is not known, as when the provider took another amount than we asked for."""
    currency: str | None
    came_at: datetime | None
    """None stands for the time of its first review."""
    paid_at: datetime | None = None
    """The provider's time, if it gives one."""


@dataclass(frozen=True)
class Disposed:
    """One payment and its disposition. An entity may have several payments."""

    entity: str
    payment: str
    """Its name within the entity, for people."""
    amount_minor: int | None
    currency: str | None
    disposition: Disposition
    look: Look | None = None
    words_heard: int = 0
    """For a provider that cannot be asked. `handled` covers only the words that came before it."""
    items: tuple[Item, ...] = ()
    """With none, it is listed while it is unfinished, and none of it counts as paid."""


class Looks(NamedTuple):
    """When to ask: after `first`, then at three times the age but daily, and last at `lasts`."""

    first: timedelta
    lasts: timedelta

    def ages(self) -> Iterator[timedelta]:
        age = max(self.first, timedelta(seconds=1))
        while age < self.lasts:
            yield age
            age = min(age * 3, age + _LONGEST_GAP)
        yield self.lasts


@dataclass(frozen=True)
class Evidence:
    """The stored effects and reviews of some entities, and the time."""

    book: Book
    overdue_after: timedelta
    times: Mapping[str, datetime] = field(default_factory=dict)
    """By key: when an open effect was planned, or when another one ended."""

    @property
    def now(self) -> datetime:
        return to_datetime(self.book.now)

    def wait(
        self, what: str, since: datetime, advice: str, lasts: timedelta = timedelta()
    ) -> Waiting:
        """`lasts` is for a wait that is long by nature."""
        return Waiting(what, since, since + max(lasts, self.overdue_after), advice)

    def asked(self, entity: str, naming: str = "") -> NeedsPerson | None:
        """An open review of the flow's own. With `naming`, only one that has that id in it."""
        for review in self.book.reviews_of(entity).values():
            if (
                review.choice is None
                and not is_of_a_disposition(review)
                and naming in review.reason
            ):
                return NeedsPerson(review.reason, listed_as=review.id)
        return None

    def was_decided(self, entity: str, *choices: str, naming: str = "") -> bool:
        reviews = self.book.reviews_of(entity).values()
        return any(review.choice in choices and naming in review.reason for review in reviews)

    def calls(
        self, effects: Iterable[Effect], what: str, advice: str = _SEE_THE_RECEIVER
    ) -> Waiting | NeedsPerson | None:
        """What follows from these calls, or None if they have all ended."""
        still_open = [effect for effect in effects if effect.state not in ("done", "cancelled")]
        for effect in still_open:
            if effect.state == "dead":
                given_up = f"{effect.key} ran out of attempts: {effect.reason}"
                redrive = "Redrive its dead letter, or do by hand what the call would have done"
                return NeedsPerson(given_up, redrive, letter_id(effect.key, effect.sends))
            if effect.due_in is None:
                return NeedsPerson(f"{effect.key} may have happened", advice, effect.key)
        if not still_open:
            return None
        since = min(self.times.get(effect.key, self.now) for effect in still_open)
        return replace(self.wait(what, since, advice), calls=tuple(it.key for it in still_open))

    def next_look(
        self, since: datetime, looks: Looks, question: Callable[[int], Effect]
    ) -> Look | None:
        """`question` gets the look's age in seconds, for its key. None once the last is answered.

        Of the looks whose time has come, only the newest is wanted.
        """
        times = [since + age for age in looks.ages()]
        passed = sum(at <= self.now for at in times)
        for at in times[max(passed - 1, 0) :]:
            effect = question(int((at - since).total_seconds()))
            known = self.book.effects_of(effect.entity).get(effect.key)
            if known is None or known.state not in ("done", "cancelled"):
                return Look(at, effect)
        return None

    def closed_unpaid(
        self, provider: str, since: datetime, looks: Looks, question: Callable[[int], Effect]
    ) -> tuple[Finished | Waiting, Look | None]:
        """For an attempt that we closed, and that the provider may collect all the same."""
        look, ends = self.next_look(since, looks, question), since + looks.lasts
        is_planned = look and look.effect.key in self.book.effects_of(look.effect.entity)
        advice = f"It is closed as unpaid, and {provider} does not confirm that: look it up there"
        what, last = f"a last look at {provider}", question(int(looks.lasts.total_seconds()))
        answer = self.book.effects_of(last.entity).get(last.key)
        if answer and (answer.result or "").startswith(NO_ANSWER):
            return Waiting(what, since, ends, advice, is_closed=True), None
        # History is not asked about, as it all would be on an upgrade. `reconcile` covers it.
        if look is None or (self.now > ends + _MISSED_FOR_GOOD and not is_planned):
            return Finished("it was not paid"), None
        asked_at = self.times.get(look.effect.key, self.now) if look.at >= ends else ends
        deadline = max(ends, asked_at) + self.overdue_after
        return Waiting(what, since, deadline, advice, is_closed=True), look


def at_present(disposition: Disposition, now: datetime) -> Disposition:
    """No wait outlasts its deadline."""
    if not isinstance(disposition, Waiting) or now < disposition.deadline:
        return disposition
    if not disposition.may_have_moved:
        return Finished("no money moved")
    return NeedsPerson(f"it waits for {disposition.what}", disposition.advice, overdue=disposition)


def is_of_a_disposition(review: Review) -> bool:
    return review.choices == (HANDLED,)


def look_after(call: Effect, age: int) -> Effect:
    """The question whether a call that was given up took place all the same."""
    return Effect(
        key=f"{call.key}:{LAST_LOOK}:{age}",
        flow=call.flow,
        entity=call.entity,
        receiver=call.receiver,
        kind=LAST_LOOK,
        request=call.request,
    )


def call_behind(look: Effect) -> str:
    """The key of the call that `look_after` asks about."""
    return look.key.rpartition(f":{LAST_LOOK}:")[0]
