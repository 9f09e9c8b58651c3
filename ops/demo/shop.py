"""The shop scene: one order through each gateway, then a refund and a dispute."""

from ops.local.deployment import Deployment, eventually
from ops.sandbox.gateway import ROUTES
from ops.sandbox.lemonsqueezy import LemonSqueezy
from ops.sandbox.mail import Mail
from ops.sandbox.paypal import PayPal
from ops.sandbox.pesapal import Pesapal
from ops.terminal import heading, print_table

_ORDER = {
    "items": [{"sku": "mug", "vendor": "potter"}],
    "contact": {"email": "pat@example.com", "phone": "254700000001"},
}
_STORIES = {
    "paypal": ("suspended_payment_review", "confirmed twice, and then disputed"),
    "mpesa": ("paid", "the callback was checked with a status query"),
    "pesapal": ("paid", "the IPN and the browser came together, twice"),
    "lemonsqueezy": ("refunded", "tax was added on top; then refunded"),
    "cod": ("paid", "the courier reported it twice"),
}


def play(running: Deployment) -> dict[str, bool]:
    sandbox = running.sandbox
    heading("Shop")
    running.api("PUT", "/v1/stock/mug", json={"on_hand": 10})
    references = {name: running.buy(name, name, **_ORDER) for name in _STORIES if name != "cod"}
    running.act("/v1/orders", id="cod", total_minor=2500, currency="USD", **_ORDER)
    collected = {"amount_minor": 2500, "currency": "USD", "collector": "courier-1"}
    for _ in range(2):
        button = {"paypal_order_id": references["paypal"]}
        running.act(f"{ROUTES}/paypal/confirm", order_id="paypal", **button)
        running.act(f"{ROUTES}/cod/confirm", order_id="cod", **collected)
    running.send(*sandbox[Pesapal].notices(references["pesapal"]))
    eventually(lambda: len(sandbox[Mail].inbox) >= len(_STORIES), what="the receipts")

    running.act("/v1/orders/lemonsqueezy/refunds")
    running.send(*sandbox[PayPal].dispute(references["paypal"]))

    def have_ended() -> bool:
        ends = ((running.order(name), status) for name, (status, _) in _STORIES.items())
        return all(it["status"] == status and not _is_listening(it) for it, status in ends)

    eventually(have_ended, what="the orders to end")
    orders = [running.order(name) for name in _STORIES]
    print_table(
        {"order": it["id"], "status": it["status"], "story": _STORIES[it["id"]][1]} for it in orders
    )
    mugs = running.api("GET", "/v1/stock/mug").json()
    at_gateway = sandbox[LemonSqueezy].orders[references["lemonsqueezy"]]
    return {
        "each order has one finance row and one receipt": len(sandbox[Mail].inbox) == len(orders)
        and all(len(it["finance"]) == 1 for it in orders),
        "five of ten mugs are sold, and none is reserved": (mugs["on_hand"], mugs["reserved"])
        == (5, 0),
        "the refund reached the gateway, tax included": at_gateway["refunded_amount"] == 2900,
    }


def _is_listening(order: dict[str, object]) -> bool:
    return not (order["finance"] and order["stock_movements"])
