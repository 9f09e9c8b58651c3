"""Mercado Pago's QR orders: the API, the webhook, and what becomes of an order behind our back."""

from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

from ops.simulate.clock import DAY, HOUR
from ops.simulate.model import Model
from ops.simulate.purchase import Purchase, Stage
from ops.simulate.wire import Notice, Request, Response, cents_in, encoded, hex_hmac, major, reply


class Account(NamedTuple):
    token: str
    secret: str


BALLBOX, TENANT = (
    Account("ballbox-token", "ballbox-secret"),
    Account("tenant-token", "tenant-secret"),
)
_ACCOUNTS = {f"Bearer {account.token}": account for account in (BALLBOX, TENANT)}
_BUSY = ((423, "resource_locked"), (424, "failed_dependency"), (429, "too_many_requests"))


class _Look(NamedTuple):
    status: str
    refunds: tuple[int, ...]


@dataclass
class Order:
    id: str
    purchase: Purchase
    account: Account
    reference: str
    amount: int
    status: str = "created"
    paid: int = 0
    refunds: list[int] = field(default_factory=list)
    charged_back: int = 0
    is_being_paid: bool = False
    refund_key: str | None = None
    """Of the refund of ours that was accepted."""
    refunded_by_us: bool = False
    stale: _Look | None = None
    """What the API still shows, for some seconds after a change."""

    @property
    def held(self) -> int:
        return self.paid - sum(self.refunds) - self.charged_back


class MercadoPago(Model):
    host = "mercadopago.test"

    def __init__(self, stage: Stage) -> None:
        super().__init__(stage)
        self.orders: dict[str, Order] = {}
        self._by_key: dict[str, tuple[bytes, Order]] = {}
        self._by_purchase: dict[Purchase, list[Order]] = {}

    def orders_of(self, purchase: Purchase) -> list[Order]:
        return self._by_purchase.get(purchase, [])

    def answer(self, request: Request, purchase: Purchase) -> Response:
        account = _ACCOUNTS.get(request.headers.get("authorization", ""))
        key = request.headers.get("x-idempotency-key", "")
        if account is None:
            return _error(401, "unauthorized")
        if request.method == "POST" and not key:
            return _error(400, "empty_required_header")
        if purchase.fault("mercadopago: busy", 0.03):
            return _error(*purchase.pick("busy", _BUSY))
        if purchase.fault("mercadopago: a code never seen", 0.01):
            return _error(purchase.pick("new code", (400, 409, 418)), "order_under_inspection")
        if request.path == "/v1/orders":
            return self._create(request, key, account, purchase)
        order_id, _, action = request.path.removeprefix("/v1/orders/").partition("/")
        order = self.orders.get(order_id)
        if order is None or order.account != account:
            return _error(404, "order_not_found")
        if action:
            return self._cancel(order) if action == "cancel" else self._refund(order, key)
        return reply(_shown(order))

    def pay(self, order: Order) -> None:
        """The buyer scans the code. Nothing happens if the order has ended."""
        purchase = order.purchase
        if order.status != "created" or order.is_being_paid:
            return
        order.is_being_paid = True
        if purchase.fault("mercadopago: ends the order and collects later", 0.05):
            self._change(order, purchase.pick("ending", ("expired", "canceled")), may_drop=True)
            wait = purchase.pick("collects", (20, 600, 3 * HOUR, DAY))
            # We cannot ask about an ended order for ever, so a day later the notice does come.
            purchase.later(wait, partial(self._take, order, may_drop=wait < DAY))
        elif purchase.fault("mercadopago: a status never seen", 0.05):
            self._change(order, "in_mediation", may_drop=True)
            purchase.later(purchase.pick("mediates", (20, 600, 9000)), partial(self._take, order))
        elif purchase.fault("mercadopago: slow to collect", 0.05):
            purchase.later(purchase.pick("collects", (30, 300)), partial(self._take, order))
        else:
            self._take(order)

    def give_back(self, order: Order, amount: int) -> None:
        """As the account's owner can, in Mercado Pago's own dashboard."""
        if order.status == "processed":
            before = _Look(order.status, tuple(order.refunds))
            order.refunds.append(min(amount, order.held))
            self._change(order, "processed" if order.held else "refunded", before=before)

    def charge_back(self, order: Order) -> None:
        if order.status == "processed":
            order.charged_back = order.held
            self._change(order, "charged_back")

    def _create(self, request: Request, key: str, account: Account, purchase: Purchase) -> Response:
        if key not in self._by_key:
            sent = request.json()
            amount = cents_in(sent["transactions"]["payments"][0]["amount"])
            if purchase.fault("mercadopago: opens it for another amount", 0.01):
                amount -= 100
            order_id = purchase.new_id("ORD").upper()
            order = Order(order_id, purchase, account, sent["external_reference"], amount)
            self.orders[order.id], self._by_key[key] = order, (request.body, order)
            self._by_purchase.setdefault(purchase, []).append(order)
            length = sent["expiration_time"]
            seconds = int(length[2:-1]) * {"S": 1, "M": 60}[length[-1]]
            if not purchase.fault("mercadopago: never expires it", 0.1):
                purchase.later(seconds, partial(self._expire, order))
        body, order = self._by_key[key]
        if body != request.body:
            return _error(409, "idempotency_key_already_used")
        return reply(_shown(order) | {"type_response": {"qr_data": order.id}}, 201)

    def _cancel(self, order: Order) -> Response:
        if order.status != "created":
            is_repeat = order.status == "canceled"
            return _error(409, "order_already_canceled" if is_repeat else "invalid_order_status")
        if order.is_being_paid:
            return _error(409, "instore_order_locked_error")
        self._change(order, "canceled", may_drop=True)
        return reply(_shown(order))

    def _refund(self, order: Order, key: str) -> Response:
        purchase = order.purchase
        if order.refund_key == key and not purchase.fault("mercadopago: forgets the key", 0.3):
            return reply(_shown(order), 201)
        if order.status != "processed":
            is_repeat = order.status == "refunded"
            return _error(409, "order_already_refunded" if is_repeat else "invalid_order_status")
        if order.refund_key:
            return _error(409, "order_refund_already_in_process")
        if purchase.fault("mercadopago: refuses the refund", 0.1):
            return _error(400, "in_store_payment_refund_order")
        order.refund_key, order.refunded_by_us = key, True
        if purchase.fault("mercadopago: accepts the refund and never makes it", 0.03):
            order.refunded_by_us = False
        elif purchase.quirk("mercadopago: refunds slowly", 0.2):
            purchase.later(20, partial(self.give_back, order, order.amount))
        else:
            self.give_back(order, order.amount)
        return reply(_shown(order), 201)

    def _expire(self, order: Order) -> None:
        if order.status == "created" and not order.is_being_paid:
            self._change(order, "expired", may_drop=True)

    def _take(self, order: Order, *, may_drop: bool = True) -> None:
        order.paid = order.amount
        self._change(order, "processed", may_drop=may_drop)

    def _change(
        self, order: Order, status: str, *, may_drop: bool = False, before: _Look | None = None
    ) -> None:
        purchase, before = order.purchase, before or _Look(order.status, tuple(order.refunds))
        order.status = status
        purchase.note(f"mercadopago: {order.id} is {status}, and holds {major(order.held)}")
        if purchase.fault("mercadopago: its API lags behind its notice", 0.1):
            order.stale = before
            purchase.later(15, lambda: setattr(order, "stale", None))
        is_refund = status == "processed" and order.refunds
        body: dict[str, object] = {"action": f"order.{'refunded' if is_refund else status}"}
        is_thin = purchase.quirk("mercadopago: thin notice", 0.1)
        body["data"] = {"id": order.id} | ({} if is_thin else _standing(status, order.refunds))
        body["date_created"] = purchase.now.isoformat()
        purchase.notify(
            f"order {status}", partial(_signed, order, encoded(body)), may_drop=may_drop
        )


def _signed(order: Order, body: bytes) -> Notice:
    stamp, request_id = int(order.purchase.now.timestamp() * 1000), order.purchase.new_id("req-")
    manifest = f"id:{order.id.lower()};request-id:{request_id};ts:{stamp};"
    signature = f"ts={stamp},v1={hex_hmac(order.account.secret, manifest.encode())}"
    headers = {"x-request-id": request_id, "x-signature": signature}
    return Notice(f"/notification/mercadopago?data.id={order.id}&type=order", body, headers)


def _standing(status: str, refunds: object) -> dict[str, str]:
    detail = (
        ("partially_refunded" if refunds else "accredited") if status == "processed" else status
    )
    return {"status": status, "status_detail": detail}


def _shown(order: Order) -> dict[str, object]:
    status, refunds = order.stale or (order.status, order.refunds)
    return {
        "id": order.id,
        "type": "qr",
        **_standing(status, refunds),
        "external_reference": order.reference,
        "total_amount": major(order.amount),
        "currency": "ARS",
        "transactions": {
            "payments": [{"id": f"PAY{order.id[3:]}", "amount": major(order.amount)}],
            "refunds": [{"amount": major(amount), "status": "processed"} for amount in refunds],
        },
    }


def _error(status: int, code: str) -> Response:
    return reply({"errors": [{"code": code, "message": code.replace("_", " ")}]}, status)
