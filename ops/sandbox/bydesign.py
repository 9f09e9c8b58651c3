"""ByDesign, bad habits included: it stores every Save that it gets, so a repeat shows."""

from base64 import b64encode
from collections import defaultdict
from decimal import Decimal
from pathlib import Path
from typing import Any, ClassVar

from ops.sandbox.server import Answer, Provider, Request

_LOGIN = "Basic " + b64encode(b"sandbox:sandbox-password").decode()
_REQUIRED = ("CardHolderName", "Address1", "City", "State", "PostalCode", "Country")
_KEPT_BY_THE_LOOK_ALIKE = ("OrderID", "Amount", "ReferenceNumber", "PaymentDate", *_REQUIRED)


class ByDesign(Provider):
    name = "ByDesign"
    url_setting = "BY_DESIGN_API_URL"
    base_path = "/SampleTenant"
    credentials: ClassVar = {
        "BY_DESIGN_INTEGRATION_USERNAME": "sandbox",
        "BY_DESIGN_INTEGRATION_PASSWORD": "sandbox-password",
    }
    routes = (
        ("POST", "/api/Personal/Order/Payment/CreditCard/Save", "save"),
        ("POST", r"/api/order/Order/(\d+)/Post", "post"),
        ("POST", "/api/order/Payment/CreditCard/Save", "look_alike_save"),
        ("GET", "/api/order/Payment", "listing"),
        ("POST", "/api/users/customer", "customer"),
    )

    def __init__(self, port: int, journal: Path | None = None) -> None:
        super().__init__(port, journal)
        self.saves: list[dict[str, Any]] = []
        self.by_order: defaultdict[int, list[dict[str, Any]]] = defaultdict(list)
        self.posted: dict[int, float] = {}
        self.customers: list[dict[str, Any]] = []
        self.lists_payments = True

    def state(self) -> object:
        return {"saves": self.saves, "posted": list(self.posted), "customers": self.customers}

    def forget(self) -> None:
        for held in (self.calls, self.saves, self.by_order, self.posted):
            held.clear()

    def save(self, request: Request) -> Answer:
        return self._store(request, request.json())

    def look_alike_save(self, request: Request) -> Answer:
        sent = request.json()
        return self._store(request, {name: sent.get(name) for name in _KEPT_BY_THE_LOOK_ALIKE})

    def post(self, request: Request, order: str) -> Answer:
        if request.headers.get("authorization") != _LOGIN:
            return Answer(401)
        if int(order) not in self.by_order:
            return Answer(404, "Order not found")
        if int(order) in self.posted:
            return Answer(400, {"Message": "The order is already posted"})
        self.posted[int(order)] = request.at
        return Answer(200)

    def listing(self, request: Request) -> Answer:
        if request.headers.get("authorization") != _LOGIN:
            return Answer(401)
        order = request.query.get("orderID", "")
        if not self.lists_payments or not order.isdecimal():
            return Answer(404, "No such route")
        return Answer(200, [_as_listed(save) for save in self.by_order.get(int(order), [])])

    def customer(self, request: Request) -> Answer:
        if request.headers.get("authorization") != _LOGIN:
            return Answer(401)
        sent = request.json()
        if missing := [name for name in ("FirstName", "Email", "Password") if not sent.get(name)]:
            return Answer(400, {"Message": f"{missing[0]} is required"})
        if " " in (sent.get("ShippingPostalCode") or ""):
            return Answer(500, "An error has occurred.")
        self.customers.append(sent)
        return Answer(200, {"CustomerID": 5000 + len(self.customers)})

    def _store(self, request: Request, save: dict[str, Any]) -> Answer:
        if request.headers.get("authorization") != _LOGIN:
            return Answer(401)
        if type(save.get("OrderID")) is not int or type(save.get("Amount")) not in (int, Decimal):
            return Answer(400, "The request is invalid.")
        if missing := [name for name in _REQUIRED if not save.get(name)]:
            return Answer(400, {"IsSuccessful": False, "Message": f"{missing[0]} is required"})
        if " " in save["PostalCode"]:
            return Answer(500, "An error has occurred.")
        save |= {"ID": 31001 + len(self.saves), "ReceivedAt": request.at}
        self.saves.append(save)
        self.by_order[save["OrderID"]].append(save)
        return Answer(201, {"IsSuccessful": True, "Result": {"ID": save["ID"]}})


def _as_listed(save: dict[str, Any]) -> dict[str, Any]:
    """The listing has no ReferenceNumber. The line's id turns up in one of the details."""
    return {
        "ID": save["ID"],
        "OrderID": save["OrderID"],
        "Amount": save["Amount"],
        "PromissoryAmount": save.get("PromissoryAmount", 0),
        "StatusTypeID": save.get("PaymentStatusTypeID", 1),
        "PaymentDate": save.get("PaymentDate"),
        "CCAccountID": save.get("CreditCardAccountId"),
        **{f"Detail{number}": None for number in range(1, 26)},
        **{f"Detail2{n}": save.get(f"ProcessorSpecificDetail{n}") for n in (1, 2, 3, 4)},
        "Detail7": save.get("ReferenceNumber"),
    }
