"""What the scripts of shop orders, wallet payments and card billing share."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

from ops.simulate.clock import HOUR, MINUTE
from ops.simulate.flow import Script, Truth
from ops.simulate.models.cardcom import Card, Cardcom
from ops.simulate.models.movements import Gateway, Movement, is_settled, kept
from ops.simulate.verdict import Verdict
from ops.simulate.wire import NO_ANSWER, Response, major
from paystream.db.database import Session
from paystream.effects.model import Effect
from paystream.operating.desk import Desk
from paystream.operating.lists import DecisionRow

_RETRY_WAITS = (0, 3, 20, 2 * MINUTE, 20 * MINUTE, 3 * HOUR)
_NO_VERDICT = (0, 429, 503)


class Wallets(NamedTuple):
    """The sums over one owner's wallets."""

    balance: int
    held: int
    incoming: int
    is_overdrawn: bool


class GatewayScript(Script):
    """A purchase whose money moves at gateways."""

    gateways: ClassVar[Sequence[type[Gateway]]]

    @abstractmethod
    async def books_agree(self, session: Session) -> bool:
        """Whether our books say what the gateways' ledgers do, now."""

    def movements(self) -> list[Movement]:
        ledgers = (self.scene.model(kind).ledgers for kind in self.gateways)
        return [movement for ledger in ledgers for movement in ledger.get(self.purchase, ())]

    def truth_of(self, effect: Effect) -> Truth | None:
        own = [movement for movement in self.movements() if movement.effect_key == effect.key]
        if any(movement.state == "pending" for movement in own):
            return None
        made = next((movement for movement in own if movement.state == "made"), None)
        return Truth(True, made.id) if made else Truth(False)

    async def decide(self, decision: DecisionRow, desk: Desk) -> None:
        """A review that only informs stays open for as long as there is something to put right."""
        if len(decision["choices"]) == 1 and is_settled(self.movements()):
            async with self.scene.services.database.session() as session:
                is_right = await self.books_agree(session)
            if is_right:
                await desk.decide(decision["id"], decision["choices"][0])

    async def post(
        self, path: str, body: object, key: str | None = None, *, patience: int = 0
    ) -> Response:
        """Repeat it until it is answered, and `patience` times more while the answer is 202."""
        headers = {"idempotency-key": f"{self.purchase.name}-{key}"} if key else {}
        response = NO_ANSWER
        for wait in _RETRY_WAITS:
            await self.purchase.sleep(wait)
            response = await self.purchase.api("POST", path, body, headers)
            patience -= response.status == 202
            if response.status not in _NO_VERDICT and (response.status != 202 or patience < 0):
                break
        return response

    async def rows(self, sql: str, **parameters: object) -> list[dict[str, Any]]:
        async with self.scene.services.database.session() as session:
            return await session.rows(sql, **parameters)

    async def open_wallet(self, currency: str, key: str = "wallet") -> str | None:
        opened = await self.post(
            "/v1/wallets", {"owner": self.purchase.name, "currency": currency}, key
        )
        return str(opened.json()["id"]) if opened.is_success else None

    async def open_card_page(self, monthly_minor: int) -> str | None:
        asked = {"userId": self.purchase.name, "amount": major(monthly_minor)}
        page = await self.post("/api/payments/init", asked)
        return str(page.json()["paymentPageUrl"]) if page.is_success else None

    async def save_card(self, monthly_minor: int) -> tuple[Card, int] | None:
        """The card at Cardcom, and our id for it once we have stored it."""
        if (page_url := await self.open_card_page(monthly_minor)) is None:
            return None
        await self.purchase.sleep(20)
        card = self.scene.model(Cardcom).save_card(self.purchase, page_url)
        sql = "SELECT id FROM cards WHERE page_id = %(page)s"
        for wait in (2, *_RETRY_WAITS[2:]):
            await self.purchase.sleep(wait)
            if stored := await self.rows(sql, page=page_url.rpartition("=")[2]):
                return card, stored[0]["id"]
        return None


def require_one_collection(verdict: Verdict, collections: Sequence[Movement]) -> None:
    """A provider that has called one failed has itself freed the purchase for the next."""
    ours = [it.id for it in collections if it.effect_key and it.was_made and not it.was_denied]
    verdict.require(2, len(ours) <= 1, f"collected twice by calls of ours: {', '.join(ours)}")


async def wallets_of(session: Session, owner: str) -> Wallets:
    sql = "SELECT balance, held, incoming FROM ledger_accounts WHERE owner = %(owner)s"
    rows = await session.rows(sql, owner=owner)
    balance, held, incoming = (sum(row[name] for row in rows) for name in Wallets._fields[:3])
    return Wallets(balance, held, incoming, any(row["balance"] < 0 for row in rows))


def judge_wallets(verdict: Verdict, wallets: Wallets, movements: Sequence[Movement]) -> None:
    """For wallets that nothing but these movements has filled."""
    ever_paid = sum(it.amount_minor for it in movements if it.kind == "collection" and it.was_made)
    credited = f"{wallets.balance} is in the wallet, and only {ever_paid} was ever paid"
    verdict.require(2, wallets.balance <= ever_paid, credited)
    verdict.same_money("the wallet", kept(movements), wallets.balance)
    verdict.same_money("held for what is going out", 0, wallets.held)
    is_told = verdict.decisions or verdict.decided
    verdict.require(1, is_told or not wallets.is_overdrawn, "overdrawn, and nobody was told")
