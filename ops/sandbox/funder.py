"""FUNDER. It keeps every notification, repeats included."""

from pathlib import Path
from typing import Any, ClassVar

from ops.sandbox.server import Answer, Provider, Request


class Funder(Provider):
    name = "FUNDER"
    url_setting = "FUNDER_API_URL"
    credentials: ClassVar = {"FUNDER_API_KEY": "sandbox-key"}
    routes = (
        ("GET", "/api/payments/eligible-for-billing", "eligibility"),
        ("POST", "/api/payments/(token-registered|billing/success|billing/failed)", "notify"),
    )

    def __init__(self, port: int, journal: Path | None = None) -> None:
        super().__init__(port, journal)
        self.heard: dict[str, list[dict[str, Any]]] = {
            "token-registered": [],
            "billing/success": [],
            "billing/failed": [],
        }
        self.rows: list[Any] | None = None
        """The eligibility list. By default, each registered user's newest card is eligible."""

    def state(self) -> object:
        return self.heard

    def eligibility(self, request: Request) -> Answer:
        if not self._has_key(request):
            return Answer(401)
        newest = {card["userId"]: card for card in self.heard["token-registered"]}
        everyone = [
            row(user, card["token"], card["monthlyAmount"]) for user, card in newest.items()
        ]
        return Answer(200, {"eligibleUsers": everyone if self.rows is None else self.rows})

    def notify(self, request: Request, kind: str) -> Answer:
        if not self._has_key(request):
            return Answer(401)
        if not {"userId", "token"} <= request.json().keys():
            return Answer(400, "userId and token are required")
        self.heard[kind].append(request.json())
        return Answer(200)

    def _has_key(self, request: Request) -> bool:
        return request.headers.get("x-api-key") == self.credentials["FUNDER_API_KEY"]


def row(user: str, token: str, amount: object = 0, eligible: bool = True) -> dict[str, Any]:
    reason = None if eligible else "Follows fewer than 5 funds"
    fields = {"userId": user, "token": token, "monthlyAmount": amount}
    return fields | {"isEligible": eligible, "reason": reason}
