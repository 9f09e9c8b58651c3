"""What a provider's model implements."""

from abc import ABC, abstractmethod
from typing import ClassVar

from ops.simulate.purchase import Purchase, Stage
from ops.simulate.wire import Request, Response


class Model(ABC):
    """One for each history, shared by the flows that name it. It keeps the provider's true ledger.

    The network between us and it refuses, delays and loses calls and replies by itself. The model
    adds what only this provider does.
    """

    host: ClassVar[str]
    """Such as `paypal.test`. A call to a host that no model has is a violation."""

    def __init__(self, stage: Stage) -> None:
        self.stage = stage

    @abstractmethod
    def answer(self, request: Request, purchase: Purchase) -> Response:
        """Act, and answer. `purchase` is the one whose effect or API request made the call."""

    def is_shared(self, request: Request) -> bool:
        """True for a call that serves every purchase, such as for a token. It meets no fault."""
        return False
