"""M-Pesa: a prompt on the buyer's phone, a query about it, and reversals."""

from dataclasses import dataclass
from itertools import count
from typing import Any

from ops.simulate.clock import DAY, HOUR, MINUTE
from ops.simulate.models.movements import Gateway, Movement
from ops.simulate.purchase import Purchase, Stage
from ops.simulate.wire import Notice, Request, Response, encoded, reply

_MANY_MEANINGS = "500.001.1001"
_ODD_FAILURES = ("1001", "9999", "SFC_IC0003", "7031")


@dataclass
class _Prompt:
    movement: Movement
    callback_url: str
    receipt: str
    code: str | None = None
    """What the query says, which need not be the truth yet."""
    is_forgotten: bool = False


class MPesa(Gateway):
    """Its buyer answers each prompt unasked."""

    host = "mpesa.test"

    def __init__(self, stage: Stage) -> None:
        super().__init__(stage)
        self._tokens = count()
        self._prompts: dict[str, _Prompt] = {}
        self._by_receipt: dict[str, Movement] = {}

    def is_shared(self, request: Request) -> bool:
        return request.path == "/oauth/v1/generate"

    def answer(self, request: Request, purchase: Purchase) -> Response:
        if self.is_shared(request):
            return reply({"access_token": f"daraja-{next(self._tokens)}", "expires_in": "3599"})
        if purchase.fault("mpesa: busy", 0.02):
            return _error("500.003.02", "System is busy")
        calls = {"stkpush": self._push, "stkpushquery": self._query, "reversal": self._reverse}
        return calls[request.path.split("/")[2]](request, purchase)

    def _push(self, request: Request, purchase: Purchase) -> Response:
        if purchase.fault("mpesa: subscriber locked", 0.03):
            return _error(_MANY_MEANINGS, "Unable to lock subscriber")
        push, reference = request.json(), purchase.new_id("ws_CO_")
        movement = Movement(reference, "collection", push["Amount"] * 100, request.effect_key)
        movement.order_id = push["AccountReference"]
        prompt = _Prompt(self.enter(purchase, movement), push["CallBackURL"], purchase.new_id("U"))
        self._prompts[reference], self._by_receipt[prompt.receipt] = prompt, movement
        purchase.spawn(self._be_answered(purchase, prompt))
        if purchase.fault("mpesa: prompts, and answers with an error", 0.03):
            return _error("500.002.7777", "Upstream gave no status")
        return reply(
            {"MerchantRequestID": "1", "CheckoutRequestID": reference, "ResponseCode": "0"}
        )

    async def _be_answered(self, purchase: Purchase, prompt: _Prompt) -> None:
        await purchase.sleep(purchase.pick("PIN", (4, 12, 40)))
        if purchase.quirk("mpesa: the buyer cancels", 0.12):
            is_odd = purchase.fault("mpesa: an odd failure code", 0.4)
            self._end(purchase, prompt, purchase.pick("code", _ODD_FAILURES) if is_odd else "1032")
            prompt.is_forgotten = purchase.fault("mpesa: forgets the failed prompt", 0.2)
        elif purchase.fault("mpesa: fails the prompt, and then collects", 0.07):
            self._end(purchase, prompt, "1037")
            await purchase.sleep(purchase.pick("late payment", (MINUTE, 20 * MINUTE, 6 * HOUR)))
            self._end(purchase, prompt, "0")
        elif purchase.fault("mpesa: the query contradicts the receipt", 0.07):
            self._end(purchase, prompt, "0", may_drop=False)
            prompt.code, prompt.movement.was_denied = "1037", True
            await purchase.sleep(purchase.pick("contradiction", (MINUTE, HOUR, 2 * DAY)))
            prompt.code = "0"
        elif purchase.fault("mpesa: forgets the paid prompt", 0.03):
            self._end(purchase, prompt, "0", may_drop=False)
            prompt.is_forgotten = prompt.movement.was_denied = True
        else:
            if purchase.fault("mpesa: slow to decide", 0.06):
                prompt.code = "4999"
                await purchase.sleep(purchase.pick("indecision", (5 * MINUTE, 3 * HOUR)))
            self._end(purchase, prompt, "0")

    def _end(
        self, purchase: Purchase, prompt: _Prompt, code: str, *, may_drop: bool = True
    ) -> None:
        movement, prompt.code = self.end(purchase, prompt.movement, is_made=code == "0"), code
        result: dict[str, Any] = {
            "CheckoutRequestID": movement.id,
            "ResultCode": int(code) if code.isdecimal() else code,
        }
        if code == "0":
            items = [
                {"Name": "Balance"},
                {"Name": "MpesaReceiptNumber", "Value": prompt.receipt},
                {"Name": "Amount", "Value": movement.amount_minor // 100},
            ]
            result["CallbackMetadata"] = {"Item": items}
        notice = Notice(prompt.callback_url, encoded({"Body": {"stkCallback": result}}))
        purchase.notify(f"mpesa result {code}", lambda: notice, may_drop=may_drop)

    def _query(self, request: Request, _purchase: Purchase) -> Response:
        prompt = self._prompts.get(request.json()["CheckoutRequestID"])
        if prompt is None or prompt.is_forgotten:
            return _error(_MANY_MEANINGS, "The transaction does not exist")
        if prompt.code is None:
            return _error(_MANY_MEANINGS, "The transaction is being processed")
        return reply({"ResponseCode": "0", "ResultCode": prompt.code, "ResultDesc": "a result"})

    def _reverse(self, request: Request, purchase: Purchase) -> Response:
        asked = request.json()
        paid, amount = self._by_receipt[asked["TransactionID"]], asked["Amount"] * 100
        refund = Movement(purchase.new_id("AG_"), "refund", amount, request.effect_key, parent=paid)
        code = "0" if amount <= paid.left_minor else "R000001"
        if code == "0" and purchase.fault("mpesa: refuses the reversal", 0.2):
            code = purchase.pick("reversal's code", ("1", "R000077"))
        self.enter(purchase, refund)

        def tell(url: str, said: str) -> None:
            original = [{"Key": "OriginalTransactionID", "Value": asked["TransactionID"]}]
            result = {"ResultCode": said, "ConversationID": refund.id}
            body = {"Result": result | {"ResultParameters": {"ResultParameter": original}}}
            notice = Notice(url, encoded(body))
            purchase.notify(f"mpesa reversal {said}", lambda: notice, may_drop=True)

        async def decide() -> None:
            if purchase.fault("mpesa: the reversal times out in the queue", 0.1):
                tell(asked["QueueTimeOutURL"], "1019")
                await purchase.sleep(HOUR)
            self.end(purchase, refund, is_made=code == "0")
            tell(asked["ResultURL"], code)

        purchase.later(10, decide)
        return reply({"ConversationID": refund.id, "ResponseCode": "0"})


def _error(code: str, message: str) -> Response:
    return reply({"requestId": "r", "errorCode": code, "errorMessage": message}, 500)
