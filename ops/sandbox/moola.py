"""Moola's users API and checkout API, each with its own key. Every call makes a new record."""

from functools import cache
from pathlib import Path
from typing import Any, ClassVar

import jwt

from ops.sandbox.certificates import Identity, issue
from ops.sandbox.files import file_holding
from ops.sandbox.gateway import BUYER_ROUTE, GatewayProvider
from ops.sandbox.server import Answer, Request
from ops.sandbox.webhooks import Webhook, line, p2m

_ORDER_FIELDS = ("invoiceNumber", "totalAmount", "currency", "redirectUrl", "orderTime")


@cache
def _identity(api: str) -> Identity:
    return issue(f"Moola {api}")


class Moola(GatewayProvider):
    name = "Moola"
    url_setting = "MOOLA_CHECKOUT_API_URL"
    credentials: ClassVar = {
        "MOOLA_USERS_API_CODE": "USERS",
        "MOOLA_CHECKOUT_API_CODE": "CHECKOUT",
        "MOOLA_USERS_PRODUCTS": "USD=sandbox-usd",
    }
    routes = (
        BUYER_ROUTE,
        ("POST", "/users/api/admin/customer", "find"),
        ("POST", "/users/login/on-board", "onboard"),
        ("POST", "/checkout/v2/order", "order"),
    )

    def __init__(self, port: int, journal: Path | None = None) -> None:
        super().__init__(port, journal)
        self.customers: list[dict[str, Any]] = []
        self.orders: dict[str, dict[str, Any]] = {}

    @property
    def settings(self) -> dict[str, str]:
        keys = {
            f"MOOLA_{api}_KEY_FILE": file_holding(_identity(api).key_pem)
            for api in ("USERS", "CHECKOUT")
        }
        return super().settings | keys | {"MOOLA_USERS_API_URL": f"{self.url}/users"}

    def state(self) -> object:
        return {"customers": self.customers, "orders": self.orders}

    def pay(self, reference: str) -> list[Webhook]:
        return self._end(reference, "Success")

    def decline(self, reference: str) -> list[Webhook]:
        return self._end(reference, "Declined")

    def find(self, request: Request) -> Answer:
        if not self._is_signed(request, "USERS"):
            return _error("Invalid token", 401)
        wanted = request.json()["external_id"]
        found = next((it for it in self.customers if it["external_id"] == wanted), None)
        return _success(uuid=found["uuid"]) if found else _error("Customer not found")

    def onboard(self, request: Request) -> Answer:
        if not self._is_signed(request, "USERS"):
            return _error("Invalid token", 401)
        sent = request.json()
        if not sent.get("product_uuid") or not sent.get("first_name"):
            return _error(f"A product and a name are required for {sent.get('email')}")
        self.customers.append(sent | {"uuid": f"wallet-{len(self.customers) + 1}"})
        return _success(uuid=self.customers[-1]["uuid"])

    def order(self, request: Request) -> Answer:
        if not self._is_signed(request, "CHECKOUT"):
            return _error("Invalid token", 401)
        sent = request.json()
        if not all(isinstance(sent.get(name), str) for name in _ORDER_FIELDS):
            return _error("A required field is missing")
        if sent.get("loginUuid") not in (it["uuid"] for it in self.customers):
            return _error("Unknown wallet")
        reference = f"MO{len(self.orders) + 1:06}"
        self.orders[reference] = sent
        return _success(redirectUrl=f"{self.url}/buyer/{reference}/pay")

    def _end(self, reference: str, status: str) -> list[Webhook]:
        order = self.orders[reference]
        paid = line(f"L-{reference}", order["totalAmount"], status)
        token = order["invoiceNumber"].partition(":")[2]
        return [p2m(token, paid | {"currency": order["currency"]}, order_reference=reference)]

    def _is_signed(self, request: Request, api: str) -> bool:
        scheme, _, token = request.headers.get("authorization", "").partition(" ")
        if self.restoring:  # the key of the last run is gone
            return True
        try:
            key = _identity(api).key.public_key()
            claims = jwt.decode(token, key, ["RS512"], issuer="moola-buisness", subject=api)
        except jwt.InvalidTokenError:
            return False
        return bool(scheme == "Token" and claims["exp"] - claims["iat"] == 3600)


def _success(**data: str) -> Answer:
    return Answer(200, {"status": 1, "data": data})


def _error(message: str, status: int = 200) -> Answer:
    return Answer(status, {"status": 0, "error": {"message": message}})
