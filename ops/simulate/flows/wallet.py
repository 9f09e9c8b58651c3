"""Wallet payments: a funding by card or by PayPal, and what can follow it."""

import asyncio
from collections import Counter
from collections.abc import Sequence
from typing import Any
from unittest.mock import patch

from ops.simulate.clock import DAY, HOUR, MINUTE
from ops.simulate.flow import Flow, Sabotage, Scene, Truth
from ops.simulate.flows.gateway_script import (
    GatewayScript,
    judge_wallets,
    require_one_collection,
    wallets_of,
)
from ops.simulate.models.cardcom import Cardcom
from ops.simulate.models.movements import Movement, kept
from ops.simulate.models.paypal.api import PayPal
from ops.simulate.purchase import Purchase
from ops.simulate.verdict import Verdict
from paystream.db.database import Session
from paystream.effects.model import Effect
from paystream.payments.gateway import failure

_CURRENCY = "ILS"
_LOOKS = (0, 10, 3 * MINUTE, HOUR, DAY, 4 * DAY)
_STATE = "SELECT state FROM wallet_payments WHERE id = %(id)s"
_OWN = "SELECT id FROM wallet_payments WHERE wallet_id = %(wallet)s ORDER BY id"


class WalletPayment(GatewayScript):
    gateways = (Cardcom, PayPal)

    def __init__(self, purchase: Purchase, scene: Scene) -> None:
        super().__init__(purchase, scene)
        dice = purchase.random
        self._amount_minor = dice.randrange(1, 50) * 1000
        self._is_by_card = dice.random() < 0.45
        self._is_reserved = dice.random() < 0.25
        self._mode = dice.choice(("sync", "async"))
        self._wallet_id: str | None = None
        self._card_id = 0

    async def run(self) -> None:
        purchase = self.purchase
        self._wallet_id = await self.open_wallet(_CURRENCY)
        if self._is_by_card:
            if (saved := await self.save_card(self._amount_minor)) is None:
                return
            card, self._card_id = saved
            card.declines_left = int(purchase.quirk("cardcom: declines once", 0.12))
        paid = await self._fund()
        if paid and self._is_reserved:
            paid = await self._end_reservation(paid)
        if paid is None:
            return
        if purchase.quirk("owner: is refunded", 0.25):
            purchase.later(purchase.pick("refund's time", (1, HOUR)), lambda: self._refund(paid))
        if purchase.quirk("owner: withdraws", 0.3):
            purchase.later(purchase.pick("withdrawal's time", (1, HOUR)), self._withdraw)
        if purchase.fault("the money is taken back", 0.15):
            wait = purchase.pick("taken after", (1, HOUR, 9 * DAY))
            purchase.later(wait, lambda: self._lose(paid))

    async def entities(self) -> Sequence[str]:
        payments = await self.rows(_OWN, wallet=self._wallet_id)
        return [f"wallet-payment:{payment['id']}" for payment in payments]

    async def books_agree(self, session: Session) -> bool:
        wallets = await wallets_of(session, self.purchase.name)
        return wallets[:3] == (kept(self.movements()), 0, self._reserved_minor())

    async def judge(self, verdict: Verdict) -> None:
        wallets, movements = await wallets_of(verdict.session, self.purchase.name), self.movements()
        judge_wallets(verdict, wallets, movements)
        verdict.same_money("reserved", self._reserved_minor(), wallets.incoming)
        for kind in ("collection", "reservation", "payout"):
            require_one_collection(verdict, [it for it in movements if it.kind == kind])
        calls = Counter(it.effect_key for it in movements if it.effect_key and it.state == "made")
        verdict.require(2, max(calls.values(), default=0) <= 1, "one call moved money twice")

    def truth_of(self, effect: Effect) -> Truth | None:
        """Neither answer is true of a charge in another amount."""
        asked = self.scene.model(Cardcom).asked_minor
        is_odd = any(asked.get(it, it.amount_minor) != it.amount_minor for it in self.movements())
        return super().truth_of(effect) if effect.kind == "execute" and not is_odd else None

    def may_cancel(self, effect: Effect) -> bool:
        return effect.kind == "execute"

    async def _fund(self) -> str | None:
        operation = "preauthorize" if self._is_reserved else "authorize"
        return await self._create_and_confirm("funding", self._amount_minor, operation=operation)

    async def _withdraw(self) -> None:
        await self._create_and_confirm("withdrawal", self._amount_minor * 4 // 10)

    async def _create_and_confirm(self, kind: str, amount_minor: int, **more: str) -> str | None:
        """The payment's id, once it is confirmed. One that fails is tried a second time."""
        asked = {"wallet_id": self._wallet_id, "amount_minor": amount_minor, **more}
        created = await self.post(f"/v1/{kind}s", asked, kind)
        if not created.is_success:
            return None
        payment_id: str = created.json()["id"]
        for _ in range(2):
            tabs = 2 if self.purchase.quirk("owner: confirms in two tabs", 0.12) else 1
            confirming = (self._confirm(kind, payment_id) for _ in range(tabs))
            await asyncio.wait([self.purchase.spawn(tab) for tab in confirming])
            if (state := await self._outcome(payment_id)) != "Created":
                return payment_id if state == "Confirmed" else None
        return None

    async def _confirm(self, kind: str, payment_id: str) -> None:
        purchase, paypal = self.purchase, self.scene.model(PayPal)
        if self._is_by_card:
            instrument = f"cardcom-{self._card_id}"
        elif kind == "withdrawal":
            instrument = f"paypal-email-{purchase.name}@example.com"
        else:
            order = paypal.new_order(purchase, self._amount_minor, _CURRENCY)
            if purchase.fault("owner: a PayPal order that pays somebody else", 0.04):
                order.payee = "SOMEBODYELSE1"
            paypal.approve(purchase, order)
            instrument = f"paypal-order-{order.id}"
        body = {"instrument_id": instrument, "mode": self._mode}
        await self.post(f"/v1/payments/{payment_id}/confirm", body, purchase.new_id("confirm"))

    async def _outcome(self, payment_id: str) -> str:
        for wait in _LOOKS:
            await self.purchase.sleep(wait)
            [row] = await self.rows(_STATE, id=payment_id)
            if row["state"] != "ConfirmInProgress":
                break
        return str(row["state"])

    async def _end_reservation(self, reservation_id: str) -> str | None:
        """The capture's id, if there is one."""
        purchase = self.purchase
        await purchase.sleep(purchase.pick("reserved for", (1, 10 * MINUTE)))
        if purchase.fault("shop: forgets the reservation", 0.05):
            return None
        if purchase.quirk("shop: releases the reservation", 0.3):
            await self._follow(reservation_id, "reverse", None)
            return None
        tenths = purchase.pick("tenths captured", (6, 10))
        return await self._follow(reservation_id, "capture", self._amount_minor * tenths // 10)

    async def _refund(self, payment_id: str) -> None:
        share = self.purchase.pick("refunded", (self._amount_minor * 2 // 10, None))
        await self._follow(payment_id, "refund", share)

    async def _follow(self, parent_id: str, operation: str, amount_minor: int | None) -> str | None:
        path, body = f"/v1/payments/{parent_id}/{operation}", {"amount_minor": amount_minor}
        for _ in range(2):
            begun = await self.post(path, body, self.purchase.new_id(operation))
            if begun.status not in (200, 202, 402):
                return None
            payment_id: str = begun.json()["id"]
            if (state := await self._outcome(payment_id)) != "Created":
                return payment_id if state == "Confirmed" else None
        return None

    async def _lose(self, payment_id: str) -> None:
        collections = (it for it in self.movements() if it.kind == "collection" and it.left_minor)
        if (paid := next(collections, None)) is None:
            return
        if not self._is_by_card:
            await self.scene.model(PayPal).take_back(self.purchase, paid)
            return
        part = paid.left_minor * self.purchase.pick("tenths taken", (5, 10)) // 10
        self.scene.model(Cardcom).charge_back(self.purchase, paid, part)
        path = f"/v1/payments/{payment_id}/chargebacks"
        await self.post(path, {"amount_minor": part}, "chargeback")

    def _reserved_minor(self) -> int:
        return sum(it.amount_minor for it in self.movements() if _is_still_reserved(it))


def _is_still_reserved(movement: Movement) -> bool:
    return (movement.kind, movement.state) == ("reservation", "made") and not any(
        end.state == "made" for end in movement.children
    )


async def _give_up(*_arguments: Any) -> Any:
    return failure("it got no answer")


FLOW = Flow(
    name="wallet",
    weight=7,
    script=WalletPayment,
    models=WalletPayment.gateways,
    settings=lambda _dice, _folder: {},  # card billing sets Cardcom up, and the shop PayPal
    sabotages=(
        Sabotage(
            "unknown-is-failed",
            "Nothing is given up while it may have happened.",
            lambda: patch("sinks.wallet.GatewayHandler.settle", _give_up),
            payments=15,
        ),
    ),
)
