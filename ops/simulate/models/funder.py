"""FUNDER: it lists whom to bill, from the cards that it has heard of, and hears each outcome."""

from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import UTC, datetime
from random import Random
from typing import Any

from ops.simulate.model import Model
from ops.simulate.purchase import Purchase, Stage
from ops.simulate.wire import Request, Response, cents_in, reply

_LIST_PATH = "/api/payments/eligible-for-billing"
_LIST_REFUSED = 0.25
_RELIABLE_FROM = datetime(2027, 1, 30, tzinfo=UTC)
"""The list serves polite users too, so its outages end in time for the month to be billed."""


@dataclass
class Member:
    user_id: str
    monthly_minor: int
    leaves_at: datetime
    is_eligible: bool = True
    row_changes: list[dict[str, object]] = field(default_factory=lambda: [{}])
    """One for each of the user's rows in the list."""
    on_listed: Callable[[], object] = lambda: None
    tokens: dict[str, str] = field(default_factory=dict)
    """Each with the time of its registration."""
    listed_in: set[str] = field(default_factory=set)
    """The months in which a list has named the user."""
    paid_minor: dict[str, int] = field(default_factory=dict)
    """By order id."""


class Funder(Model):
    host = "funder.test"

    def __init__(self, stage: Stage) -> None:
        super().__init__(stage)
        self.members: dict[str, Member] = {}
        self._bodies: dict[object, bytes] = {}

    def is_shared(self, request: Request) -> bool:
        return request.path == _LIST_PATH

    def answer(self, request: Request, purchase: Purchase) -> Response:
        if self.is_shared(request):
            return self._list(purchase.now)
        if purchase.fault("funder: refuses the notification", 0.03):
            return Response(purchase.pick("funder's status", (400, 418, 500)))
        heard = request.json()
        subject = request.path, heard.get("orderId") or heard["token"]
        if self._bodies.setdefault(subject, request.body) != request.body:
            purchase.fail(1, f"FUNDER was told two different things about {subject}")
        if member := self.members.get(heard["userId"]):
            if request.path.endswith("/token-registered"):
                member.tokens[heard["token"]] = heard["registeredAt"]
            elif request.path.endswith("/success"):
                member.paid_minor[heard["orderId"]] = cents_in(heard["amount"])
        return reply({})

    def _list(self, now: datetime) -> Response:
        # By the hour, so that a purchase which is run alone meets the same outages.
        dice = Random(f"funder:{self.stage.seed}:{now:%j %H}")
        if now < _RELIABLE_FROM and dice.random() < _LIST_REFUSED:
            return dice.choice((Response(429), reply({"users": []})))
        rows: list[dict[str, Any]] = [{"userId": "a-lapsed-user", "isEligible": False}]
        for member in self.members.values():
            if member.tokens and now < member.leaves_at:
                row = {
                    "userId": member.user_id,
                    "token": max(member.tokens, key=member.tokens.__getitem__),
                    "monthlyAmount": member.monthly_minor / 100,
                    "isEligible": member.is_eligible,
                }
                rows += (row | changes for changes in member.row_changes)
                member.listed_in.add(f"{now:%Y-%m}")
                member.on_listed()
        return reply({"eligibleUsers": rows})
