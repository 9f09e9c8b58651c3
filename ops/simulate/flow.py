"""What a flow gives the simulator."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from random import Random
from typing import NamedTuple, TypeVar

from ops.simulate.model import Model
from ops.simulate.purchase import Purchase
from ops.simulate.verdict import Verdict
from paystream.effects.model import Effect
from paystream.operating.desk import Desk
from paystream.operating.lists import DecisionRow
from paystream.services import Services
from schemas.events import PaymentEvent

M = TypeVar("M", bound=Model)


class Truth(NamedTuple):
    """What an operator finds in a provider's back office about one call."""

    happened: bool
    result: str | None = None
    """The provider's id for what it made."""


@dataclass(frozen=True)
class Scene:
    """What a script can reach beside its purchase."""

    services: Services
    models: Mapping[type[Model], Model]
    events_of: Callable[[Purchase], Sequence[PaymentEvent]]
    """Its records in `payments.events` so far, each id once."""

    def model(self, kind: type[M]) -> M:
        found = self.models[kind]
        assert isinstance(found, kind)
        return found


class Script(ABC):
    """One purchase, from the buyer's first step to the verdict."""

    def __init__(self, purchase: Purchase, scene: Scene) -> None:
        self.purchase = purchase
        self.scene = scene

    @abstractmethod
    async def run(self) -> None:
        """Play the buyer and the shop. Every loop must end by itself."""

    @abstractmethod
    async def entities(self) -> Sequence[str]:
        """Asked at rest. Each of them must have a disposition (rule 3)."""

    @abstractmethod
    async def judge(self, verdict: Verdict) -> None:
        """At rest, compare the models' ledgers with our books (rules 1 and 2)."""

    def truth_of(self, effect: Effect) -> Truth | None:
        """Whether this call has happened, by the provider's ledger now. None if nobody can tell.

        The operator asks before resolving an unknown, and before cancelling one.
        """
        return None

    def may_cancel(self, effect: Effect) -> bool:
        """Whether an operator might give up this call, if it has not happened."""
        return False

    async def decide(self, decision: DecisionRow, desk: Desk) -> None:
        """Answer a review or a held payment truthfully, or leave it open.

        An OperatorError is the desk's refusal, and is only noted.
        """
        return


@dataclass(frozen=True)
class Sabotage:
    """One of the product's rules, broken on purpose. The simulator must notice."""

    name: str
    breaks: str
    """The rule, in a sentence."""
    patch: Callable[[], AbstractContextManager[object]]
    """Such as `lambda: unittest.mock.patch(...)`. It is entered before the services are made."""
    payments: int = 100
    """Of its flow, and enough to catch it with the default seed."""


@dataclass(frozen=True)
class Flow:
    name: str
    weight: int
    """Its share of the purchases, against the other flows' weights."""
    script: Callable[[Purchase, Scene], Script]
    models: Sequence[type[Model]]
    settings: Callable[[Random, Path], Mapping[str, str]]
    """For one history, which they may vary by. The folder is for files, and outlives the history.

    Every flow's settings are in force, whichever flows have purchases.
    """
    sabotages: Sequence[Sabotage] = ()
