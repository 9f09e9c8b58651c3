"""Lemon Squeezy: a hosted checkout that can be paid more than once, with tax on top."""

from dataclasses import dataclass
from typing import Any

from ops.simulate.clock import DAY, HOUR, MINUTE
from ops.simulate.models.movements import Gateway, Kind, Movement
from ops.simulate.purchase import Purchase, Stage
from ops.simulate.wire import Notice, Request, Response, encoded, hex_hmac, reply

STORE_ID, VARIANT_ID, CURRENCY = 4100, 77, "KES"
WEBHOOK_SECRET = "simulated-lemon-secret"


@dataclass
class _Sale:
    """Its movements are without the tax, which is not the merchant's."""

    payment: Movement
    tax_percent: int
    word: str | None = None
    """A status that overrides the usual one."""

    def gross(self, amount_minor: int) -> int:
        return amount_minor * (100 + self.tax_percent) // 100

    def shown(self) -> dict[str, Any]:
        payment = self.payment
        status = {"pending": "pending", "made": "paid", "failed": "failed"}[payment.state]
        if payment.returned_minor:
            status = "partial_refund" if payment.left_minor else "refunded"
        refunded = sum(back.amount_minor for back in payment.children if back.kind == "refund")
        attributes = {
            "store_id": STORE_ID,
            "status": self.word or status,
            "currency": CURRENCY,
            "tax": self.gross(payment.amount_minor) - payment.amount_minor,
            "tax_inclusive": False,
            "total": self.gross(payment.amount_minor),
            "refunded_amount": self.gross(refunded),
            "test_mode": False,
            "first_order_item": {"variant_id": VARIANT_ID},
        }
        return {"type": "orders", "id": payment.id, "attributes": attributes}


class LemonSqueezy(Gateway):
    host = "lemonsqueezy.test"

    def __init__(self, stage: Stage) -> None:
        super().__init__(stage)
        self._checkouts: dict[str, tuple[str, int]] = {}
        self._sales: dict[str, _Sale] = {}

    def answer(self, request: Request, purchase: Purchase) -> Response:
        if request.path == "/v1/checkouts":
            terms = request.json()["data"]["attributes"]
            url = f"https://{self.host}/checkout/{purchase.new_id()}"
            order_id = terms["checkout_data"]["custom"]["order_id"]
            self._checkouts[url] = order_id, terms["custom_price"]
            return reply({"data": {"type": "checkouts", "attributes": {"url": url}}}, 201)
        sale = self._sales.get(request.path.split("/")[3])
        if sale is None:
            return _error(404, "Not Found")
        if request.method == "GET":
            return reply({"data": sale.shown()})
        return self._refund(request, purchase, sale)

    async def pay(self, purchase: Purchase, checkout_url: str) -> None:
        order_id, price = self._checkouts[checkout_url]
        if purchase.fault("lemonsqueezy: gives a discount", 0.03):
            price //= 2
        payment = Movement(purchase.new_id("ls"), "collection", price, order_id=order_id)
        sale = _Sale(self.enter(purchase, payment), purchase.pick("tax", (0, 20)))
        self._sales[payment.id] = sale
        if not purchase.fault("lemonsqueezy: holds the payment", 0.12):
            self.end(purchase, payment, is_made=True)
            self._tell(purchase, sale, "order_created")
            return
        sale.word = purchase.pick("order's word", ("pending", "in_review"))
        self._tell(purchase, sale, "order_created")
        await purchase.sleep(purchase.pick("order's wait", (MINUTE, 5 * HOUR, 4 * DAY)))
        sale.word = None
        is_made = not purchase.fault("lemonsqueezy: fails the held payment", 0.3)
        self.end(purchase, payment, is_made=is_made)  # it has no event for this

    async def take_back(self, purchase: Purchase, payment: Movement) -> None:
        sale = self._sales[payment.id]
        way = purchase.pick("lemon's way back", ("dashboard", "fraudulent", "charged_back"))
        if way == "dashboard":
            part = payment.left_minor * purchase.pick("tenths taken", (5, 10)) // 10
            self._give_back(purchase, sale, "refund", part)
        else:
            sale.word = way
            self._give_back(purchase, sale, "reversal", payment.left_minor)
        self._tell(purchase, sale, "order_disputed" if way == "charged_back" else "order_refunded")

    def _refund(self, request: Request, purchase: Purchase, sale: _Sale) -> Response:
        left, gross = sale.payment.left_minor, request.json()["data"]["attributes"].get("amount")
        amount = left if gross is None else round(gross * 100 / (100 + sale.tax_percent))
        if not 0 < amount <= left or purchase.fault("lemonsqueezy: refuses the refund", 0.08):
            return _error(422, "Unprocessable Entity")
        self._give_back(purchase, sale, "refund", amount, request.effect_key)
        self._tell(purchase, sale, "order_refunded", may_drop=True)
        return reply({"data": sale.shown()})

    def _give_back(
        self, purchase: Purchase, sale: _Sale, kind: Kind, amount_minor: int, effect_key: str = ""
    ) -> None:
        back = Movement(purchase.new_id("rf"), kind, amount_minor, effect_key, parent=sale.payment)
        self.enter(purchase, back.end(is_made=True))

    def _tell(self, purchase: Purchase, sale: _Sale, event: str, *, may_drop: bool = False) -> None:
        meta = {"event_name": event, "custom_data": {"order_id": sale.payment.order_id}}
        body = encoded({"meta": meta, "data": sale.shown()})
        signature = hex_hmac(WEBHOOK_SECRET, body)
        headers = {"x-event-name": event, "x-signature": signature}
        notice = Notice("/a2/commerce/payment/lemonsqueezy/webhook", body, headers)
        purchase.notify(f"lemonsqueezy {event}", lambda: notice, may_drop=may_drop)


def _error(status: int, title: str) -> Response:
    return reply({"errors": [{"status": str(status), "title": title, "detail": title}]}, status)
