"""PayPal's REST API, with its replay of a request id."""

from itertools import count

from ops.simulate.models.movements import Movement
from ops.simulate.models.paypal.ledger import PayPalLedger
from ops.simulate.models.paypal.records import Order, Record, refusal, shown, shown_order
from ops.simulate.models.paypal.webhooks import CERTIFICATE_PATH, HOST, signer
from ops.simulate.purchase import Purchase, Stage
from ops.simulate.wire import Request, Response, cents_in, reply

_TOKEN_PATH = "/v1/oauth2/token"
_NOT_FOUND = refusal("INVALID_RESOURCE_ID", 404)
_BROKEN = reply({"name": "INTERNAL_SERVER_ERROR", "debug_id": "d"}, 500)


class PayPal(PayPalLedger):
    def __init__(self, stage: Stage) -> None:
        super().__init__(stage)
        self._tokens = count()
        self._first_answers: dict[tuple[str, str], Response] = {}
        self._batches: dict[str, str] = {}

    def is_shared(self, request: Request) -> bool:
        return request.path in (_TOKEN_PATH, CERTIFICATE_PATH)

    def answer(self, request: Request, purchase: Purchase) -> Response:
        if request.path == _TOKEN_PATH:
            return reply({"access_token": f"A21-{next(self._tokens)}", "expires_in": 32_400})
        if request.path == CERTIFICATE_PATH:
            return Response(200, signer().certificate_pem)
        collection, item, action = [*request.path.split("/")[3:], "", ""][:3]
        if request.method == "GET":
            return self._read(collection, item)
        if collection == "payouts":
            return self._payout(request, purchase)
        request_id = request.path, request.headers["paypal-request-id"]
        if first := self._first_answers.get(request_id):
            if purchase.fault("paypal: still at the first request", 0.1):
                return refusal("PREVIOUS_REQUEST_IN_PROGRESS", 409)
            return first
        response = self._act(request, purchase, collection, item, action)
        if response.is_success:
            self._first_answers[request_id] = response
            if purchase.fault("paypal: breaks after acting", 0.03):
                return _BROKEN
        return response

    def _read(self, collection: str, item: str) -> Response:
        if collection == "orders":
            order = self.orders.get(item)
            is_there = order and not order.is_gone
            return reply(shown_order(order, self.records)) if order and is_there else _NOT_FOUND
        return reply(shown(self.records[item])) if item in self.records else _NOT_FOUND

    def _act(
        self, request: Request, purchase: Purchase, collection: str, item: str, action: str
    ) -> Response:
        if collection == "orders" and not item:
            unit = request.json()["purchase_units"][0]
            amount, currency = cents_in(unit["amount"]["value"]), unit["amount"]["currency_code"]
            order = self.new_order(purchase, amount, currency, unit.get("custom_id"))
            return reply(shown_order(order, self.records), 201)
        if collection == "orders":
            found = self.orders.get(item)
            if found is None or found.is_gone:
                return _NOT_FOUND
            return self._complete(request, purchase, found, action)
        if item not in self.records:
            return _NOT_FOUND
        if action == "refund":
            return self._refund(request, purchase, self.records[item].movement)
        return self._end_reservation(request, purchase, self.records[item], action)

    def _complete(
        self, request: Request, purchase: Purchase, order: Order, action: str
    ) -> Response:
        if order.status == "COMPLETED":
            return refusal(f"ORDER_ALREADY_{'CAPTURED' if action == 'capture' else 'AUTHORIZED'}")
        if order.status != "APPROVED":
            return refusal("ORDER_NOT_APPROVED")
        if purchase.quirk("paypal: declines the instrument", 0.06):
            order.status = "CREATED"
            return refusal("INSTRUMENT_DECLINED")
        if purchase.fault("paypal: refuses in other words", 0.04):
            return refusal(purchase.pick("issue", ("PAYER_ACTION_REQUIRED", "RISK_RULE_7_MATCHED")))
        if action == "capture":
            self.collect(purchase, order, request.effect_key)
        else:
            reservation = Movement(
                purchase.new_id("AUTH"), "reservation", order.amount_minor, request.effect_key
            )
            self.add(purchase, Record(reservation.end(is_made=True), order.currency, order))
        if purchase.fault("paypal: says that it is still completing", 0.03):
            return refusal("ORDER_COMPLETION_IN_PROGRESS")
        return reply(shown_order(order, self.records), 201)

    def _refund(self, request: Request, purchase: Purchase, capture: Movement) -> Response:
        amount = cents_in(request.json()["amount"]["value"])
        if capture.is_disputed:
            return refusal("TRANSACTION_DISPUTED")
        if amount > capture.left_minor:
            return refusal("REFUND_AMOUNT_EXCEEDED")
        if purchase.fault("paypal: forbids the refund", 0.06):
            return refusal("PERMISSION_DENIED", 403)
        return reply(shown(self.give_back(purchase, capture, amount, request.effect_key)), 201)

    def _end_reservation(
        self, request: Request, purchase: Purchase, record: Record, action: str
    ) -> Response:
        reservation, key = record.movement, request.effect_key
        if ends := {child.kind for child in reservation.children if child.state != "failed"}:
            return refusal("PREVIOUSLY_VOIDED" if "release" in ends else "PREVIOUSLY_CAPTURED")
        if action == "void":
            whole = reservation.amount_minor
            release = Movement(purchase.new_id("V"), "release", whole, key, parent=reservation)
            self.enter(purchase, release.end(is_made=True))
            return Response(204)
        amount = cents_in(request.json()["amount"]["value"])
        part = Movement(purchase.new_id("CAP"), "collection", amount, parent=reservation)
        assert record.order
        return reply(shown(self.collect(purchase, record.order, key, part)), 201)

    def _payout(self, request: Request, purchase: Purchase) -> Response:
        batch = request.json()
        sender_id, [item] = batch["sender_batch_header"]["sender_batch_id"], batch["items"]
        if original := self._batches.get(sender_id):
            link = [{"href": f"https://{HOST}/v1/payments/payouts/{original}", "rel": "self"}]
            return refusal("Batch with given sender_batch_id already exists", 400, link=link)
        amount = cents_in(item["amount"]["value"])
        payout = Movement(purchase.new_id("PB"), "payout", amount, request.effect_key)
        self._batches[sender_id] = payout.id
        record = Record(payout, item["amount"]["currency"], sender_item_id=item["sender_item_id"])
        self.pay_out(purchase, record)
        if purchase.fault("paypal: breaks after acting", 0.03):
            return _BROKEN
        header = {"payout_batch_id": payout.id, "batch_status": "PENDING"}
        return reply({"batch_header": header}, 201)
