"""Moola: wallets, payment pages, and the lines of a cart. Only its webhooks tell of a line."""

from collections import defaultdict
from dataclasses import dataclass, field
from functools import partial

from ops.simulate.model import Model
from ops.simulate.purchase import Purchase, Stage
from ops.simulate.wire import Notice, Request, Response, cents_in, encoded, hex_hmac, major, reply

SECRET = "moola-secret"
CARD, WALLET, CASH = "LOAD_FUNDS_VIA_CARD", "uwallet", "LOAD_FUNDS_VIA_CASH"
_HEEDED_AFTER_SECONDS = 10
"""A call that had been claimed when a webhook came may reach its provider this much later."""


@dataclass
class _Change:
    held: int
    told_at: float | None = None


@dataclass
class Line:
    id: str
    kind: str
    amount: int
    word: str = ""
    is_open: bool = False
    """It may yet be collected."""
    changes: list[_Change] = field(default_factory=lambda: [_Change(0, float("-inf"))])

    @property
    def held(self) -> int:
        return self.changes[-1].held

    @property
    def is_told(self) -> bool:
        """Whether the ingress has taken the notice of its present state."""
        return self.changes[-1].told_at is not None

    def believable(self, now: float) -> list[int]:
        """What it held at the last change that we must have heeded, and at each since."""
        cutoff = now - _HEEDED_AFTER_SECONDS
        told = (n for n, it in enumerate(self.changes) if it.told_at and it.told_at < cutoff)
        return [change.held for change in self.changes[max(told) :]]


class Moola(Model):
    host = "moola.test"

    def __init__(self, stage: Stage) -> None:
        super().__init__(stage)
        self.lines: defaultdict[Purchase, list[Line]] = defaultdict(list)
        self.pages: dict[str, int] = {}
        """The amount that each asks for, by its address."""
        self.wallets: dict[str, str] = {}
        self.kyc: dict[Purchase, str] = {}
        self.loses_payments_of: set[Purchase] = set()
        """Their `Success` may be dropped, so their card and their order must be announced."""

    def held(self, purchase: Purchase) -> int:
        return sum(line.held for line in self.lines[purchase])

    def most_believable(self, purchase: Purchase) -> int:
        """No more than this may be counted on, by what is so or by what we were last told."""
        now = self.stage.clock.seconds
        return sum(max(line.believable(now)) for line in self.lines[purchase])

    def least_believable(self, purchase: Purchase) -> int:
        """This much is paid, and we have been told."""
        now = self.stage.clock.seconds
        return sum(min(line.believable(now)) for line in self.lines[purchase])

    def answer(self, request: Request, purchase: Purchase) -> Response:
        sent = request.json()
        if not request.headers.get("authorization", "").startswith("Token "):
            return _error("Invalid token", 401)
        if request.path == "/users/api/admin/customer":
            wallet = self.wallets.get(sent["external_id"])
            return _success(uuid=wallet) if wallet else _error("Customer not found")
        if purchase.fault("moola: refuses", 0.03):
            return _error("Try again later")
        if request.path == "/users/login/on-board":
            self.wallets[sent["external_id"]] = wallet = purchase.new_id("wallet-")
            return _success(uuid=wallet)
        if sent["loginUuid"] != self.wallets.get(sent["externalId"]):
            return _error("Unknown wallet")
        page = f"https://{self.host}/pay/{purchase.new_id('MO')}"
        self.pages[page] = cents_in(sent["totalAmount"])
        return _success(redirectUrl=page)

    def new_line(self, purchase: Purchase, kind: str, amount: int) -> Line:
        self.lines[purchase].append(line := Line(purchase.new_id("L"), kind, amount))
        if kind == CARD:
            card = {"id": line.id, "card_number_last4": "4242", "expiry_date": "3/2031"}
            body = _body(purchase, "load_funds_via_card", **card)
            may_drop = purchase not in self.loses_payments_of
            purchase.notify("card", partial(_signed, body), may_drop=may_drop)
        return line

    def say(
        self,
        purchase: Purchase,
        *states: tuple[Line, str, int],
        amount: str | None = None,
        kind: str = "p2m",
        may_drop: bool = False,
    ) -> None:
        """Each line, its new word and what it now holds. `amount` replaces the figure sent."""
        changes = []
        for line, word, held in states:
            line.word, line.is_open = word, word in ("Pending", "OnHold")
            line.changes.append(change := _Change(held))
            changes.append(change)
            purchase.note(f"moola: {line.id} of {major(line.amount)} is {word}: {major(held)} held")
        details = [
            {
                "id": line.id,
                "type": line.kind,
                "status": word,
                "amount": amount or major(line.amount),
            }
            | ({} if purchase.quirk("moola: names no currency", 0.1) else {"currency": "USD"})
            for line, word, _ in states
        ]

        def on_taken() -> None:
            for change in changes if kind == "p2m" else ():
                change.told_at = change.told_at or self.stage.clock.seconds + 1e-6

        kyc = self.kyc.get(purchase, "APPROVE")
        body = _body(purchase, kind, kycStatus=kyc, payment_details=details)
        what = "p2m " + " and ".join(word for _, word, _ in states) if states else f"KYC {kyc}"
        purchase.notify(what, partial(_signed, body), may_drop=may_drop, on_taken=on_taken)

    def rule_on_kyc(self, purchase: Purchase, word: str) -> None:
        self.kyc[purchase] = word
        self.say(purchase)


def _body(purchase: Purchase, kind: str, **fields: object) -> bytes:
    when = str(int(purchase.now.timestamp() * 1000))
    return encoded(
        {
            "type": "transaction",
            "transaction_type": kind,
            "transaction_id": purchase.new_id("TX"),
            "invoice_number": f"NULF-CT:{purchase.name}",
            "order_reference": f"REF{purchase.name}",
            "client_uuid": f"client-{purchase.name}",
            "from_account_name": "Pat Example",
            "completed_at": "yesterday" if purchase.fault("moola: odd date", 0.02) else when,
            **fields,
        }
    )


def _signed(body: bytes) -> Notice:
    return Notice("/webhooks/moola", body, {"x-moola-signature": hex_hmac(SECRET, body)})


def _success(**data: str) -> Response:
    return reply({"status": 1, "data": data})


def _error(message: str, status: int = 200) -> Response:
    return reply({"status": 0, "error": {"message": message}}, status)
