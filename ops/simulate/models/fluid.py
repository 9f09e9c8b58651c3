"""Fluid, the shop: carts, customers and orders. It takes no idempotency key, so a repeat shows."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

from ops.simulate.model import Model
from ops.simulate.purchase import Purchase, Stage
from ops.simulate.wire import Notice, Request, Response, encoded, hex_hmac, major, reply

SECRET, CALLBACK_TOKEN, API_TOKEN = "fluid-secret", "fluid-callback-token", "fluid-token"
_ADDRESS = {
    "first_name": "Pat",
    "last_name": "Example",
    "address1": "1 Sample Way",
    "city": "Sampleton",
    "state": "UT",
    "postal_code": "84000",
    "country_code": "US",
}


@dataclass
class Cart:
    """Its token is its purchase's name."""

    purchase: Purchase
    total: int
    on_order: Callable[[str], None]
    """Gets the id of an order that a call of ours has made."""
    total_last_read: int = 0
    buyer_id: str | None = None
    """In ByDesign, for a buyer whom the shop knows."""
    is_customer: bool = False
    payments: list[str] = field(default_factory=list)
    orders: list[str] = field(default_factory=list)

    def new_order(self) -> str:
        self.orders.append(self.purchase.new_id("F"))
        return self.orders[-1]

    def callback(self) -> tuple[bytes, dict[str, str]]:
        """The body and headers of `redirect_cart_payment`."""
        name = self.purchase.name
        cart = {"cart_token": name, "email": f"{name}@example.com", "ship_to": _ADDRESS}
        cart |= {"amount_total": major(self.total), "currency_code": "USD"}
        customer = {"external_id": self.buyer_id}
        body = encoded({"payment_account_id": 17, "cart": cart, "customer": customer})
        token = {"x-fluid-callback-token": CALLBACK_TOKEN}
        return body, token | _signature(self.purchase, CALLBACK_TOKEN, body)

    def announce(self, order_id: str, bydesign_id: int, *, has_total: bool, may_drop: bool) -> None:
        purchase = self.purchase
        order = {"id": order_id, "external_id": str(bydesign_id), "ship_to": _ADDRESS}
        order |= {"amount": major(self.total), "currency_code": "USD"} if has_total else {}
        if not purchase.quirk("fluid: leaves out the cart's token", 0.15):
            order["cart_token"] = purchase.name
        elif not self.payments:  # then the shop forwards the answer to its own checkout
            path = f"/webhooks/fluid/checkout/{purchase.name}"
            self._notify("checkout answer", path, {"order": {"id": order_id}}, may_drop=False)
        event = {"resource": "order", "event": "external_id_synced", "order": order}
        is_flat = purchase.quirk("fluid: sends it flat", 0.2)
        body = {"id": bydesign_id} | (event if is_flat else {"payload": event})
        self._notify("order synced", "/webhooks/fluid", body, may_drop)

    def _notify(self, what: str, path: str, body: object, may_drop: bool) -> None:
        def sign(content: bytes) -> Notice:
            return Notice(path, content, _signature(self.purchase, SECRET, content))

        self.purchase.notify(what, partial(sign, encoded(body)), may_drop=may_drop)


class Fluid(Model):
    host = "fluid.test"

    def __init__(self, stage: Stage) -> None:
        super().__init__(stage)
        self.carts: dict[Purchase, Cart] = {}

    def answer(self, request: Request, purchase: Purchase) -> Response:
        cart = self.carts[purchase]
        if request.headers.get("authorization") != f"Bearer {API_TOKEN}":
            return Response(401)
        if request.path == "/api/customers":
            return _customers(cart, request)
        if request.method == "GET":
            cart.total_last_read = cart.total
            return reply({"cart": {"amount_total": major(cart.total), "currency_code": "USD"}})
        if purchase.fault("fluid: refuses", 0.04):
            return reply({"error": "the cart is busy"}, purchase.pick("no", (409, 422)))
        if "/payments/" in request.path:
            cart.payments.append(purchase.new_id("payment-"))
            return reply({"payment": {"uuid": cart.payments[-1]}}, 201)
        if request.query.get("payment_uuid") not in cart.payments:
            return reply({"error": "no such payment on this cart"}, 422)
        cart.on_order(order_id := cart.new_order())
        page = f"https://{self.host}/orders/{order_id}"
        return reply({"order": {"id": order_id, "order_confirmation_url": page}})


def _customers(cart: Cart, request: Request) -> Response:
    if request.method == "POST":
        cart.is_customer, cart.buyer_id = True, request.json()["external_id"]
        return reply({"customer": request.json()}, 201)
    found = {"email": request.query["search_query"], "external_id": cart.buyer_id}
    return reply({"customers": [found] if cart.is_customer else []})


def _signature(purchase: Purchase, key: str, body: bytes) -> dict[str, str]:
    stamp = str(int(purchase.now.timestamp()))
    signature = hex_hmac(key, f"{stamp}.".encode() + body)
    return {"x-fluid-timestamp": stamp, "x-fluid-signature": signature}
