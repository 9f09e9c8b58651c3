"""ByDesign. It keeps every Save that it gets, and a Post ships the order."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field

from ops.simulate.model import Model
from ops.simulate.purchase import Purchase, Stage
from ops.simulate.wire import Request, Response, cents_in, major, reply

_PAID = 1


@dataclass
class Payment:
    id: int
    line_id: str
    status: int
    amount: int
    promised: int


@dataclass
class Order:
    id: int
    on_post: Callable[[], None]
    payments: list[Payment] = field(default_factory=list)
    is_posted: bool = False


class ByDesign(Model):
    host = "bydesign.test"

    def __init__(self, stage: Stage) -> None:
        super().__init__(stage)
        self.orders: defaultdict[Purchase, dict[int, Order]] = defaultdict(dict)
        self.customers: dict[Purchase, str] = {}
        self.mended: dict[str, int] = {}
        """What a person has set a line's payment to, by hand."""

    def new_order(self, purchase: Purchase, on_post: Callable[[], None]) -> int:
        orders = self.orders[purchase]
        number = 7_000_000 + purchase.number * 10 + len(orders)
        orders[number] = Order(number, on_post)
        return number

    def payments_of(self, purchase: Purchase) -> list[Payment]:
        return [payment for order in self.orders[purchase].values() for payment in order.payments]

    def paid(self, purchase: Purchase) -> int:
        return sum(
            self.mended.get(payment.line_id, payment.amount * (payment.status == _PAID))
            for payment in self.payments_of(purchase)
        )

    def answer(self, request: Request, purchase: Purchase) -> Response:
        orders = self.orders[purchase]
        if request.path == "/api/users/customer":
            self.customers[purchase] = str(500_000 + purchase.number)
            return reply({"CustomerID": self.customers[purchase]})
        if request.path == "/api/order/Payment":
            order = orders[int(request.query["orderID"])]
            shown = [] if purchase.fault("bydesign: lists nothing yet", 0.2) else order.payments
            return reply([_listed(order, payment) for payment in shown])
        if purchase.fault("bydesign: refuses", 0.04):
            refusal = {"IsSuccessful": False, "Message": "The order is locked", "ID": 1}
            return purchase.pick("no", (reply({"Result": refusal}), reply(refusal, 400)))
        if request.path.endswith("/Post"):
            answer = _post(orders[int(request.path.split("/")[-2])])
        else:
            answer = _save(orders[request.json()["OrderID"]], request)
        if purchase.fault("bydesign: acts and answers in new words", 0.03):
            return reply({"Outcome": "Queued"}, purchase.pick("new answer", (200, 202, 207)))
        return answer


def _save(order: Order, request: Request) -> Response:
    sent = request.json()
    amounts = cents_in(sent["Amount"]), cents_in(sent["PromissoryAmount"])
    number = order.id * 100 + len(order.payments)
    order.payments.append(
        Payment(number, sent["ReferenceNumber"], sent["PaymentStatusTypeID"], *amounts)
    )
    return reply({"IsSuccessful": True, "Result": {"ID": number}}, 201)


def _post(order: Order) -> Response:
    if order.is_posted:
        return reply({"Message": "The order's status forbids it"}, 400)
    order.is_posted = True
    order.on_post()
    return Response(200)


def _listed(order: Order, payment: Payment) -> dict[str, object]:
    return {
        "ID": payment.id,
        "OrderID": order.id,
        "Amount": float(major(payment.amount)),
        "PromissoryAmount": float(major(payment.promised)),
        "StatusTypeID": payment.status,
        "Detail7": payment.line_id,
    }
