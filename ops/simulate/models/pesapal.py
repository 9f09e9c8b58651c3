"""Pesapal: a hosted page, notices that only say "ask me", and errors inside HTTP 200."""

from dataclasses import dataclass
from itertools import count
from urllib.parse import urlencode

from ops.simulate.clock import DAY, HOUR, MINUTE
from ops.simulate.models.movements import Gateway, Movement
from ops.simulate.purchase import Purchase, Stage
from ops.simulate.wire import Notice, Request, Response, cents_in, encoded, reply

_NO_ERROR = {"error_type": None, "code": None, "message": None}
_UNKNOWN_STATUS = 7


@dataclass
class _Page:
    tracking_id: str
    reference: str
    order_id: str
    amount_minor: int
    currency: str
    callback_url: str
    payment: Movement | None = None

    @property
    def status_code(self) -> int:
        if self.payment is None:
            return 0
        if self.payment.returned_minor:
            return 3
        return {"pending": _UNKNOWN_STATUS, "made": 1, "failed": 2}[self.payment.state]


class Pesapal(Gateway):
    host = "pesapal.test"

    def __init__(self, stage: Stage) -> None:
        super().__init__(stage)
        self._tokens = count()
        self._ipn_url = ""
        self._pages: dict[str, _Page] = {}

    def is_shared(self, request: Request) -> bool:
        return request.path.endswith(("/RequestToken", "/RegisterIPN"))

    def answer(self, request: Request, purchase: Purchase) -> Response:
        call = request.path.rpartition("/")[2]
        if call == "RequestToken":
            return reply({"token": f"jwt-{next(self._tokens)}", "status": "200"})
        if call == "RegisterIPN":
            self._ipn_url = request.json()["url"]
            return reply({"ipn_id": "ipn-1", "status": "200"})
        if purchase.fault("pesapal: an error that we have never seen", 0.03):
            return reply({"error": {"code": "ledger_is_resting"}, "status": "500"})
        calls = {
            "SubmitOrderRequest": self._submit,
            "GetTransactionStatus": self._status,
            "RefundRequest": self._refund,
        }
        return calls[call](request, purchase)

    async def pay(self, purchase: Purchase, page_url: str) -> None:
        """The buyer on the page, which takes one payment."""
        page = self._pages[page_url.rpartition("=")[2]]
        if page.payment and page.payment.state != "failed":
            return
        if purchase.fault("pesapal: takes another amount", 0.03):
            page.amount_minor //= 2
        payment = page.payment = page.payment or self.enter(
            purchase, Movement(page.tracking_id, "collection", 0, order_id=page.order_id)
        )
        payment.amount_minor, payment.state = page.amount_minor, "pending"
        if purchase.fault("pesapal: a status that we have never seen", 0.06):
            self._tell(purchase, page, may_drop=True)
            await purchase.sleep(purchase.pick("pesapal's wait", (MINUTE, 5 * HOUR, 4 * DAY)))
        is_declined = purchase.quirk("pesapal: declines", 0.1)
        self.end(purchase, payment, is_made=not is_declined)
        self._tell(purchase, page, may_drop=True)
        if purchase.quirk("pesapal: the browser returns", 0.4):
            query = urlencode({"OrderTrackingId": page.tracking_id})
            await purchase.deliver(Notice(f"{page.callback_url}&{query}", method="GET"))
        if is_declined and purchase.fault("pesapal: collects after declining", 0.4):
            purchase.spawn(self._collect_late(purchase, page, payment))

    async def take_back(self, purchase: Purchase, payment: Movement) -> None:
        """Its one word for a reversal cannot tell a second from the first, so none comes."""
        if payment.children:
            return
        if purchase.fault("pesapal: fails the completed payment", 0.3):
            self.end(purchase, payment, is_made=False)
        else:
            taken = Movement(purchase.new_id("rv"), "reversal", payment.left_minor, parent=payment)
            self.enter(purchase, taken.end(is_made=True))
        self._tell(purchase, self._pages[payment.id], may_drop=False)

    async def _collect_late(self, purchase: Purchase, page: _Page, payment: Movement) -> None:
        await purchase.sleep(purchase.pick("late payment", (MINUTE, 2 * HOUR, 2 * DAY)))
        if not payment.was_made:
            self.end(purchase, payment, is_made=True)
            self._tell(purchase, page, may_drop=True)

    def _submit(self, request: Request, purchase: Purchase) -> Response:
        order = request.json()
        page = _Page(
            purchase.new_id("track-"),
            order["id"],
            order["description"].removeprefix("Order "),
            cents_in(order["amount"]),
            order["currency"],
            order["callback_url"],
        )
        self._pages[page.tracking_id] = page
        url = f"https://{self.host}/pay?OrderTrackingId={page.tracking_id}"
        return reply({"order_tracking_id": page.tracking_id, "redirect_url": url, "status": "200"})

    def _status(self, request: Request, _purchase: Purchase) -> Response:
        page = self._pages[request.query["orderTrackingId"]]
        record = {
            "status_code": page.status_code,
            "amount": page.amount_minor / 100,
            "currency": page.currency,
            "merchant_reference": page.reference,
        }
        if page.payment is None:
            return reply(record | {"error": {"code": "payment_details_not_found"}, "status": "500"})
        receipt = {"confirmation_code": f"conf-{page.tracking_id}"}
        return reply(record | receipt | {"error": _NO_ERROR, "status": "200"})

    def _refund(self, request: Request, purchase: Purchase) -> Response:
        asked = request.json()
        page = self._pages[asked["confirmation_code"].removeprefix("conf-")]
        paid, amount = page.payment, cents_in(asked["amount"])
        assert paid
        if paid.left_minor < paid.amount_minor or amount > paid.left_minor:
            return reply({"status": "500", "message": "It cannot be refunded"})
        if purchase.fault("pesapal: rejects the refund", 0.08):
            return reply({"error": 500, "message": "rejected"})
        refund = Movement(purchase.new_id("rf"), "refund", amount, request.effect_key, parent=paid)
        self.enter(purchase, refund)

        def decide() -> None:
            is_made = not purchase.fault("pesapal: the merchant never approves the refund", 0.15)
            if self.end(purchase, refund, is_made=is_made).was_made:
                self._tell(purchase, page, may_drop=True)

        purchase.later(purchase.pick("approval", (MINUTE, 20 * MINUTE, DAY)), decide)
        return reply({"status": "200", "message": "Refund request successfully"})

    def _tell(self, purchase: Purchase, page: _Page, *, may_drop: bool) -> None:
        ipn = {
            "OrderTrackingId": page.tracking_id,
            "OrderMerchantReference": page.reference,
            "OrderNotificationType": "IPNCHANGE",
        }
        notice = Notice(self._ipn_url, encoded(ipn))
        purchase.notify("pesapal IPN", lambda: notice, may_drop=may_drop)
