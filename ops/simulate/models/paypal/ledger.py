"""What happens to money at PayPal, by our calls or without them."""

from ops.simulate.clock import DAY, HOUR, MINUTE
from ops.simulate.models.movements import Gateway, Kind, Movement
from ops.simulate.models.paypal.records import MERCHANT_ID, Order, Record, money, shown
from ops.simulate.models.paypal.webhooks import HOST, announce
from ops.simulate.purchase import Purchase, Stage

_RESOLVED = "CUSTOMER.DISPUTE.RESOLVED"


class PayPalLedger(Gateway):
    host = HOST

    def __init__(self, stage: Stage) -> None:
        super().__init__(stage)
        self.orders: dict[str, Order] = {}
        self.records: dict[str, Record] = {}

    def new_order(
        self, purchase: Purchase, amount_minor: int, currency: str, custom_id: str | None = None
    ) -> Order:
        """A browser can do this too, with nothing but our public client id."""
        order = Order(purchase.new_id("PO"), amount_minor, currency, custom_id)
        self.orders[order.id] = order
        return order

    def approve(self, purchase: Purchase, order: Order) -> None:
        if order.status == "CREATED":
            order.status = "APPROVED"
            purchase.note(f"the buyer approves {order.id}")
            if purchase.quirk("paypal: announces the approval", 0.2):
                announce(purchase, "CHECKOUT.ORDER.APPROVED", {"id": order.id}, may_drop=True)

    def collect(
        self, purchase: Purchase, order: Order, effect_key: str, part: Movement | None = None
    ) -> Record:
        """`part` is a capture of a reservation, and otherwise the whole order is captured."""
        movement = part or Movement(purchase.new_id("CAP"), "collection", order.amount_minor)
        movement.effect_key, movement.order_id = effect_key, order.custom_id
        record = self.add(purchase, Record(movement, order.currency, order, failed_word="DECLINED"))
        if purchase.fault("paypal: holds the capture", 0.12):
            record.pending_word = purchase.pick("capture's word", ("PENDING", "PENDING", "ON_HOLD"))
            wait = purchase.pick("capture's wait", (MINUTE, 2 * HOUR, 4 * DAY, 8 * DAY))
            order.is_gone = wait > DAY and purchase.fault("paypal: drops the order", 0.5)
            is_made = not purchase.fault("paypal: denies the held capture", 0.35)
        elif purchase.quirk("paypal: an eCheck", 0.04):
            wait, is_made = DAY, True
        else:
            self._end_capture(purchase, record, is_made=True)
            return record
        announce(purchase, "PAYMENT.CAPTURE.PENDING", shown(record), may_drop=True)
        purchase.later(wait, lambda: self._end_capture(purchase, record, is_made=is_made))
        return record

    def give_back(
        self, purchase: Purchase, capture: Movement, amount_minor: int, effect_key: str = ""
    ) -> Record:
        """A refund: ours, or with no key one that somebody makes in PayPal's dashboard."""
        record = self._child(purchase, capture, "refund", amount_minor, effect_key)
        if effect_key and purchase.fault("paypal: holds the refund", 0.25):
            record.pending_word = purchase.pick("refund's word", ("PENDING", "PENDING", "QUEUED"))
            is_made = not purchase.fault("paypal: fails the held refund", 0.4)
            wait = purchase.pick("refund's wait", (MINUTE, 3 * HOUR, 3 * DAY))
            purchase.later(wait, lambda: self._end_refund(purchase, record, is_made, may_drop=True))
            return record
        self._end_refund(purchase, record, True, may_drop=bool(effect_key))
        if purchase.fault("paypal: fails the completed refund", 0.04):
            purchase.later(DAY, lambda: self._end_refund(purchase, record, False, may_drop=False))
        return record

    def pay_out(self, purchase: Purchase, record: Record) -> None:
        self.add(purchase, record)
        wait, is_made = 0, not purchase.quirk("paypal: fails the payout", 0.08)
        if purchase.fault("paypal: holds the payout", 0.25):
            record.pending_word = purchase.pick("payout's word", ("UNCLAIMED", "ONHOLD", "PARKED"))
            wait = purchase.pick("payout's wait", (MINUTE, 3 * HOUR, 6 * DAY))
            is_made = not purchase.fault("paypal: returns the held payout", 0.4)
        purchase.later(wait, lambda: self._end_payout(purchase, record, is_made, may_drop=True))
        if is_made and purchase.fault("paypal: returns the paid payout", 0.06):
            record.failed_word = purchase.pick("return's word", ("RETURNED", "REVERSED"))
            later = 2 * wait + 3 * DAY
            purchase.later(later, lambda: self._end_payout(purchase, record, False, may_drop=False))

    async def take_back(self, purchase: Purchase, capture: Movement) -> None:
        """One of the ways in which a completed capture goes back without a call of ours."""
        way = purchase.pick("paypal's way back", ("dispute", "dispute", "dashboard", "denial"))
        part = capture.left_minor * purchase.pick("tenths taken", (3, 10)) // 10
        if way == "dispute":
            await self._dispute(purchase, capture, part)
        elif way == "dashboard":
            self.give_back(purchase, capture, part)
        elif not capture.children:
            self.end(purchase, capture, is_made=False)
            announce(purchase, "PAYMENT.CAPTURE.DENIED", shown(self.records[capture.id]))

    def add(self, purchase: Purchase, record: Record) -> Record:
        movement, order = record.movement, record.order
        self.records[movement.id] = record
        if order:
            order.payments.append(movement)
            order.status = "COMPLETED"
        if order is None or order.payee == MERCHANT_ID:
            self.enter(purchase, movement)
        return record

    async def _dispute(self, purchase: Purchase, capture: Movement, part: int) -> None:
        case: dict[str, object] = {
            "dispute_id": purchase.new_id("PP-D-"),
            "disputed_transactions": [{"seller_transaction_id": capture.id}],
        }
        capture.is_disputed = True
        announce(purchase, "CUSTOMER.DISPUTE.CREATED", case)
        await purchase.sleep(purchase.pick("dispute's length", (MINUTE, HOUR, 5 * DAY)))
        capture.is_disputed = False
        part = min(part, capture.left_minor)
        if not (part and purchase.fault("paypal: the buyer wins the dispute", 0.7)):
            announce(purchase, _RESOLVED, case | _in_favour_of("SELLER"), may_drop=True)
            return
        record = self._child(purchase, capture, "reversal", part, "")
        self.end(purchase, record.movement, is_made=True)
        taken = money(part, record.currency)
        taken["value"] = f"-{taken['value']}"
        announce(purchase, "PAYMENT.CAPTURE.REVERSED", shown(record) | {"amount": taken})
        announce(purchase, _RESOLVED, case | _in_favour_of("BUYER"), may_drop=True)
        if purchase.fault("paypal: returns the reversal on appeal", 0.2):
            await purchase.sleep(4 * DAY)
            self.end(purchase, record.movement, is_made=False)
            announce(purchase, _RESOLVED, case | _in_favour_of("SELLER"))

    def _child(
        self, purchase: Purchase, capture: Movement, kind: Kind, amount_minor: int, effect_key: str
    ) -> Record:
        movement = Movement(purchase.new_id("RF"), kind, amount_minor, effect_key, parent=capture)
        return self.add(purchase, Record(movement, self.records[capture.id].currency))

    def _end_capture(self, purchase: Purchase, record: Record, *, is_made: bool) -> None:
        self.end(purchase, record.movement, is_made=is_made)
        event = "COMPLETED" if is_made else "DENIED"
        announce(purchase, f"PAYMENT.CAPTURE.{event}", shown(record), may_drop=True)

    def _end_refund(
        self, purchase: Purchase, record: Record, is_made: bool, *, may_drop: bool
    ) -> None:
        self.end(purchase, record.movement, is_made=is_made)
        event = "PAYMENT.CAPTURE.REFUNDED" if is_made else "PAYMENT.REFUND.FAILED"
        announce(purchase, event, shown(record), may_drop=may_drop)

    def _end_payout(
        self, purchase: Purchase, record: Record, is_made: bool, *, may_drop: bool
    ) -> None:
        self.end(purchase, record.movement, is_made=is_made)
        event = f"PAYMENT.PAYOUTS-ITEM.{'SUCCEEDED' if is_made else 'RETURNED'}"
        item = shown(record)["items"][0] | {"payout_batch_id": record.movement.id}
        announce(purchase, event, item, may_drop=may_drop)


def _in_favour_of(side: str) -> dict[str, dict[str, str]]:
    return {"dispute_outcome": {"outcome_code": f"RESOLVED_{side}_FAVOUR"}}
