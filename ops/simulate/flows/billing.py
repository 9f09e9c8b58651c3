"""Card billing: a user saves a card, is billed by the schedule, and may be charged by hand."""

from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from pathlib import Path
from random import Random
from unittest.mock import patch

from ops.simulate.clock import DAY, HOUR
from ops.simulate.flow import Flow, Sabotage, Scene, Truth
from ops.simulate.flows.gateway_script import GatewayScript, judge_wallets, wallets_of
from ops.simulate.models.cardcom import TERMINAL, Card, Cardcom
from ops.simulate.models.funder import Funder, Member
from ops.simulate.models.movements import Movement, kept
from ops.simulate.purchase import Purchase
from ops.simulate.verdict import Verdict
from ops.simulate.wire import major
from paystream.billing.rules import Charge
from paystream.db.database import Session
from paystream.effects.model import Done, Effect
from paystream.operating.desk import Desk
from paystream.operating.lists import DecisionRow
from paystream.providers.cardcom.replies import Transaction

_MAX_TRIES = 3
_LAST_DAYS = {
    ("2027-01",): datetime(2027, 2, 15, tzinfo=UTC),
    ("2027-01", "2027-02"): datetime(2027, 3, 15, tzinfo=UTC),
}
"""By the months that a user pays for: when FUNDER drops the user, after the last retry."""
_ROWS: Mapping[str, list[dict[str, object]]] = {
    "repeats the row": [{}, {}],
    "contradicts the row": [{}, {"monthlyAmount": 1}],
    "names a token that we never had": [{"token": "a-token-from-elsewhere"}],
    "gives an amount that is no number": [{"monthlyAmount": "twelve"}],
}
_CHARGES = "SELECT * FROM charges WHERE user_id = %(user)s ORDER BY id"


class BilledUser(GatewayScript):
    gateways = (Cardcom,)

    def __init__(self, purchase: Purchase, scene: Scene) -> None:
        super().__init__(purchase, scene)
        dice = purchase.random
        [self._months] = dice.choices(list(_LAST_DAYS), (6, 1))
        monthly_minor = dice.randrange(10, 90) * 100
        self._member = Member(purchase.name, monthly_minor, _LAST_DAYS[self._months])
        self._member.is_eligible = dice.random() < 0.93
        self._manual_minor = monthly_minor + 1
        self._tops_up = False
        self._card_id = 0
        self._cards: list[Card] = []
        self._was_given_up = False

    async def run(self) -> None:
        purchase, member = self.purchase, self._member
        self.scene.model(Funder).members[member.user_id] = member
        for what, changes in _ROWS.items():
            if purchase.fault(f"funder: {what}", 0.02):
                member.row_changes = changes
        if purchase.quirk("user: leaves the page empty", 0.01):
            await self.open_card_page(member.monthly_minor)
        elif await self._add_card():
            if purchase.quirk("shop: charges by hand", 0.2):
                purchase.later(purchase.pick("by hand after", (1, DAY)), self._charge_by_hand)
            if purchase.quirk("user: replaces the card", 0.05):
                purchase.later(HOUR, self._replace_card)
            elif purchase.fault("user: replaces the card during the run", 0.12):
                member.on_listed = self._replace_card_once
        while (left := (member.leaves_at - purchase.now).total_seconds()) > 20 * DAY:
            await purchase.sleep(left / 2)  # so that no month's run falls after the rest

    async def entities(self) -> Sequence[str]:
        charges = await self.rows(_CHARGES, user=self.purchase.name)
        return [f"user:{self.purchase.name}"] if charges else []

    async def books_agree(self, session: Session) -> bool:
        return _paid(await self._charges(session)) == kept(self.movements())

    async def judge(self, verdict: Verdict) -> None:
        member, deals = self._member, self.movements()
        charges = await self._charges(verdict.session)
        verdict.same_money("charged", kept(deals), _paid(charges))
        verdict.same_money("told to FUNDER", kept(deals), sum(member.paid_minor.values()))
        verdict.require(1, verdict.total("completed") == _paid(charges), "announced otherwise")
        by_hand = [deal for deal in deals if self._asked_minor(deal) == self._manual_minor]
        owed = len(self._months) if member.is_eligible else 0
        monthly = len(deals) - len(by_hand)
        verdict.require(2, monthly <= owed, f"{monthly} monthly charges, for {owed} months")
        verdict.require(2, len(by_hand) <= 1, "one charge by hand was made twice")
        verdict.require(2, len(member.paid_minor) <= len(deals), "FUNDER heard of unpaid money")
        if self._tops_up:
            judge_wallets(verdict, await wallets_of(verdict.session, member.user_id), by_hand)
        if not (verdict.decisions or verdict.decided or self._was_given_up):
            self._require_no_silence(verdict, charges)

    def truth_of(self, effect: Effect) -> Truth | None:
        """Neither answer is true of a charge in another amount."""
        is_odd = any(self._asked_minor(deal) != deal.amount_minor for deal in self.movements())
        return super().truth_of(effect) if effect.kind == "charge" and not is_odd else None

    def may_cancel(self, effect: Effect) -> bool:
        self._was_given_up |= effect.kind == "charge"
        return effect.kind == "charge"

    async def decide(self, decision: DecisionRow, desk: Desk) -> None:
        if "corrected" not in decision["choices"]:
            await super().decide(decision, desk)
            return
        for deal in self.movements():  # in Cardcom's back office
            deal.amount_minor = self._asked_minor(deal)
        await desk.decide(decision["id"], "corrected")

    def _require_no_silence(self, verdict: Verdict, charges: Sequence[Charge]) -> None:
        """Where no person has been told of anything."""
        member = self._member
        for card in self._cards:
            verdict.require(3, card.token in member.tokens, "FUNDER never heard of a saved card")
        for month in self._months if member.is_eligible else ():
            statuses = [charge.status for charge in charges if charge.period == month]
            has_ended = "succeeded" in statuses or statuses.count("declined") >= _MAX_TRIES
            unbilled = f"eligible and not billed, after the tries {statuses}"
            verdict.require(3, has_ended or month not in member.listed_in, unbilled)

    async def _add_card(self) -> bool:
        purchase, saved = self.purchase, await self.save_card(self._member.monthly_minor)
        if saved:
            card, self._card_id = saved
            self._cards.append(card)
            if purchase.quirk("cardcom: declines", 0.2):
                card.declines_left = purchase.pick("declines", (1, 1, 2, 9))
        return saved is not None

    def _replace_card_once(self) -> None:
        self._member.on_listed = lambda: None
        self.purchase.spawn(self._replace_card())

    async def _replace_card(self) -> None:
        await self.purchase.api("DELETE", f"/api/billing/tokens/{self._card_id}")
        await self._add_card()

    async def _charge_by_hand(self) -> None:
        purchase = self.purchase
        asked = {"userId": purchase.name, "amount": major(self._manual_minor)}
        if purchase.quirk("shop: tops up a wallet", 0.4) and (own := await self.open_wallet("ILS")):
            asked["walletId"], self._tops_up = own, True
        for _ in range(2 if purchase.quirk("shop: asks in two tabs", 0.3) else 1):
            purchase.spawn(self.post("/api/billing/charge", asked, "by hand"))

    async def _charges(self, session: Session) -> list[Charge]:
        return await session.structs(Charge, _CHARGES, user=self.purchase.name)

    def _asked_minor(self, deal: Movement) -> int:
        return self.scene.model(Cardcom).asked_minor[deal]


def _paid(charges: Sequence[Charge]) -> int:
    return sum(charge.amount_minor for charge in charges if charge.status == "succeeded")


def _settings(dice: Random, _folder: Path) -> Mapping[str, str]:
    return {
        "CARDCOM_API_URL": f"https://{Cardcom.host}/api/v11",
        "CARDCOM_TERMINAL_NUMBER": str(TERMINAL),
        "CARDCOM_API_NAME": "name",
        "CARDCOM_API_PASSWORD": "password",
        "FUNDER_API_URL": f"https://{Funder.host}",
        "FUNDER_API_KEY": "key",
        "BILLING_DAY": dice.choice(("25", "27")),  # so that retries cross the month's end
        "BILLING_MAX_TRIES": str(_MAX_TRIES),
    }


async def _call_it_declined(*_arguments: object) -> Done:
    return Done("declined", Transaction(-1, is_approved=False))


FLOW = Flow(
    name="billing",
    weight=10,
    script=BilledUser,
    models=(Cardcom, Funder),
    settings=_settings,
    sabotages=(
        Sabotage(
            "no-answer-is-a-decline",
            "A charge with no clear answer is looked up, and never called declined.",
            lambda: patch("sinks.cardcom.ChargeHandler.settle", _call_it_declined),
            payments=30,
        ),
    ),
)
