"""Cardcom: pages that save a card, and transactions on its token under a duplicate key."""

from dataclasses import dataclass
from typing import Any

from ops.simulate.models.movements import Gateway, Kind, Movement
from ops.simulate.purchase import Purchase, Stage
from ops.simulate.wire import NO_ANSWER, Notice, Request, Response, cents_in, encoded, reply

TERMINAL = 48213
_HELD, _NOT_FOUND = 701, 9998
_PROCESSING_SECONDS = 5


@dataclass
class Card:
    token: str
    declines_left: int = 0


@dataclass
class _Page:
    request: dict[str, Any]
    card: Card | None = None


class Cardcom(Gateway):
    host = "cardcom.test"

    def __init__(self, stage: Stage) -> None:
        super().__init__(stage)
        self.asked_minor: dict[Movement, int] = {}
        """What each transaction was asked to move, which is not always what it did."""
        self._pages: dict[str, _Page] = {}
        self._cards: dict[str, Card] = {}
        self._by_unique_id: dict[str, Movement] = {}

    def answer(self, request: Request, purchase: Purchase) -> Response:
        if purchase.fault("cardcom: refuses our credentials", 0.01):
            return _code(603)
        calls = {
            "Create": self._create_page,
            "GetLpResult": self._page_result,
            "Transaction": self._transact,
            "GetTransactionByExternalUniqTran": self._find,
            "RefundByTransactionId": self._refund,
        }
        return calls[request.path.rpartition("/")[2]](request, purchase)

    def save_card(self, purchase: Purchase, page_url: str, *, may_drop: bool = True) -> Card:
        page_id = page_url.rpartition("=")[2]
        page, card = self._pages[page_id], Card(purchase.new_id("token-"))
        page.card = self._cards[card.token] = card
        purchase.note(f"the user saves card {card.token}")
        notice = Notice(page.request["WebHookUrl"], encoded(self._result(page_id)))
        purchase.notify("cardcom callback", lambda: notice, may_drop=may_drop)
        return card

    def charge_back(self, purchase: Purchase, charge: Movement, amount_minor: int) -> None:
        """It tells nobody: the merchant reads it in a statement."""
        taken = Movement(self._deal_id(purchase), "reversal", amount_minor, parent=charge)
        self.enter(purchase, taken.end(is_made=True))

    def _create_page(self, request: Request, purchase: Purchase) -> Response:
        page_id = purchase.new_id("page-")
        self._pages[page_id] = _Page(request.json())
        url = f"https://{self.host}/page?LowProfileCode={page_id}"
        return reply({"ResponseCode": 0, "LowProfileId": page_id, "Url": url})

    def _page_result(self, request: Request, purchase: Purchase) -> Response:
        page_id = request.json()["LowProfileId"]
        if self._pages[page_id].card is None or purchase.fault("cardcom: the result lags", 0.05):
            return _code(purchase.pick("page's code", (5096, 5119, 51_000_001)))
        return reply(self._result(page_id))

    def _result(self, page_id: str) -> dict[str, Any]:
        page = self._pages[page_id]
        assert page.card
        return {
            "ResponseCode": 0,
            "TerminalNumber": TERMINAL,
            "Operation": page.request["Operation"],
            "LowProfileId": page_id,
            "ReturnValue": page.request["ReturnValue"],
            "TranzactionInfo": None,
            "TokenInfo": {"Token": page.card.token, "CardYear": 2030, "CardMonth": 4},
        }

    def _transact(self, request: Request, purchase: Purchase) -> Response:
        asked = request.json()
        unique_id, card = asked["ExternalUniqTranId"], self._cards[asked["Token"]]
        if first := self._by_unique_id.get(unique_id):
            is_curt = purchase.fault("cardcom: only says that the id is used", 0.3)
            return _code(608) if is_curt else _approval(first)
        kind, parent = self._meaning(asked.get("Advanced", {}))
        if refusal := self._refusal(purchase, card, parent):
            return refusal
        amount = cents_in(asked["Amount"])
        deal = Movement(self._deal_id(purchase), kind, amount, request.effect_key, parent=parent)
        self.asked_minor[deal] = amount
        if kind == "collection" and purchase.fault("cardcom: charges another amount", 0.015):
            deal.amount_minor -= 100
        self.enter(purchase, deal)

        def finish() -> None:  # until then, a second request under the id would charge too
            self._by_unique_id[unique_id] = self.end(purchase, deal, is_made=True)

        if purchase.fault("cardcom: hangs up, and goes on processing", 0.04):
            purchase.later(_PROCESSING_SECONDS, finish)
            return NO_ANSWER
        finish()
        if purchase.fault("cardcom: acts, and gives no code", 0.02):
            return reply({"Description": "General error"})
        return _approval(deal)

    def _meaning(self, advanced: dict[str, Any]) -> tuple[Kind, Movement | None]:
        if approval := advanced.get("ApprovalNumber"):
            reservation = self.movements[approval.removeprefix("A")]
            return "release" if advanced.get("MTI") == 420 else "collection", reservation
        if advanced.get("JValidateType") == 5:
            return "reservation", None
        return "payout" if advanced.get("IsRefund") else "collection", None

    def _refusal(self, purchase: Purchase, card: Card, parent: Movement | None) -> Response | None:
        if parent and parent.children:
            return _code(447)
        if parent is None and card.declines_left:
            card.declines_left -= 1
            return _code(purchase.pick("decline", (4, 33, 60_000_004)))
        if purchase.fault("cardcom: finds our request invalid", 0.015):
            return _code(9999, 400)
        if purchase.fault("cardcom: only checks the card", 0.01):
            return _code(700)
        return None

    def _find(self, request: Request, purchase: Purchase) -> Response:
        deal = self._by_unique_id.get(request.json()["ExternalUniqTranId"])
        if purchase.fault("cardcom: the lookup gives an odd code", 0.06):
            return _code(7777)
        # Only a charge is known to be found, and even that may be missed.
        misses = 0.1 if deal and deal.kind == "collection" else 0.5
        if deal is None or purchase.fault("cardcom: the lookup misses it", misses):
            return _code(_NOT_FOUND, 400)
        return _approval(deal)

    def _refund(self, request: Request, purchase: Purchase) -> Response:
        asked = request.json()
        charge, amount = self.movements[str(asked["TransactionId"])], cents_in(asked["PartialSum"])
        if amount > charge.left_minor or purchase.fault("cardcom: refuses the refund", 0.06):
            return _code(33_001)
        refund = Movement(self._deal_id(purchase), "refund", amount, request.effect_key)
        refund.parent = charge
        self.enter(purchase, refund.end(is_made=True))
        return reply({"ResponseCode": 0, "Description": "OK", "NewTranzactionId": int(refund.id)})

    def _deal_id(self, purchase: Purchase) -> str:
        return f"3{purchase.number:04}{len(self.ledgers[purchase]):03}"


def _approval(deal: Movement) -> Response:
    return reply(
        {
            "ResponseCode": _HELD if deal.kind == "reservation" else 0,
            "Description": "OK",
            "TranzactionId": int(deal.id),
            "Amount": deal.amount_minor / 100,
            "CoinId": 1,
            "ApprovalNumber": f"A{deal.id}",
        }
    )


def _code(code: int, status: int = 200) -> Response:
    return reply({"ResponseCode": code, "Description": "לא אושר"}, status)
