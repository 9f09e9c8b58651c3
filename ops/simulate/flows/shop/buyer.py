"""A buyer with one or two tabs, the shop behind them, and what happens to the money afterwards."""

import asyncio
from collections.abc import Mapping

from ops.simulate.clock import DAY, HOUR, MINUTE
from ops.simulate.flow import Scene
from ops.simulate.flows.gateway_script import GatewayScript
from ops.simulate.models.lemonsqueezy import CURRENCY, LemonSqueezy
from ops.simulate.models.movements import Movement
from ops.simulate.models.mpesa import MPesa
from ops.simulate.models.paypal.api import PayPal
from ops.simulate.models.pesapal import Pesapal
from ops.simulate.purchase import Purchase

_ROUTES = "/a2/commerce/payment"
_SHARES = {"paypal": 8, "mpesa": 4, "pesapal": 3, "lemonsqueezy": 3, "cod": 2}
_COLLECTED_BY_US = ("paypal", "mpesa")
"""We cannot keep the others from collecting twice, so a polite buyer does not try."""


class Buyer(GatewayScript):
    gateways = (PayPal, MPesa, Pesapal, LemonSqueezy)

    def __init__(self, purchase: Purchase, scene: Scene) -> None:
        super().__init__(purchase, scene)
        dice = purchase.random
        self.total_minor = dice.randrange(1, 50) * 10_000
        self.order_ids = [f"{purchase.name}-1"]
        self.tops_up = dice.random() < 0.25
        self.cash: list[Movement] = []
        """The couriers' ledger."""
        self._first, self._second = dice.choices(list(_SHARES), list(_SHARES.values()), k=2)
        self._wallet_id: str | None = None

    def movements(self) -> list[Movement]:
        return super().movements() + self.cash

    def collections(self) -> list[Movement]:
        return [movement for movement in self.movements() if movement.kind == "collection"]

    async def run(self) -> None:
        purchase, [order_id] = self.purchase, self.order_ids
        if self.tops_up:
            self._wallet_id = await self.open_wallet(CURRENCY)
            self.tops_up = self._wallet_id is not None
        if not await self._place(order_id):
            return
        tabs = [purchase.spawn(self._tab(order_id, self._first))]
        if purchase.fault("buyer: a second tab at any gateway", 0.12):
            tabs.append(purchase.spawn(self._second_tab(self._second)))
        elif self._first in _COLLECTED_BY_US and purchase.quirk("buyer: a second tab", 0.2):
            tabs.append(purchase.spawn(self._second_tab(purchase.pick("tab", _COLLECTED_BY_US))))
        await asyncio.wait(tabs)
        if purchase.quirk("shop: refunds", 0.2):
            purchase.later(purchase.pick("refund's time", (5, HOUR, 2 * DAY)), self._refund)
        if purchase.fault("the money is taken back", 0.15):
            purchase.later(purchase.pick("taken after", (5, HOUR, 2 * DAY, 9 * DAY)), self._lose)
        if self.tops_up and purchase.quirk("buyer: spends the top-up", 0.3):
            purchase.later(MINUTE, self._spend)

    async def _place(self, order_id: str) -> bool:
        order = {
            "id": order_id,
            "total_minor": self.total_minor,
            "currency": CURRENCY,
            "cart_id": self.purchase.name,
            "contact": {"phone": "254700000001"},
            "wallet_id": self._wallet_id,
        }
        return (await self.post("/v1/orders", order)).is_success

    async def _second_tab(self, gateway: str) -> None:
        purchase, order_id = self.purchase, self.order_ids[0]
        if purchase.quirk("shop: a new order for the same cart", 0.4):
            if self.collections():  # the shop takes an order after a payment for a new purchase
                return
            self.order_ids.append(order_id := f"{purchase.name}-2")
            if not await self._place(order_id):
                return
        await purchase.sleep(purchase.pick("second tab's delay", (0, 0, 2, 15, 4 * MINUTE)))
        await self._tab(order_id, gateway)

    async def _tab(self, order_id: str, gateway: str) -> None:
        purchase = self.purchase
        for _ in range(2):
            started = await self.post(
                f"{_ROUTES}/{gateway}/init", {"order_id": order_id}, patience=2
            )
            if gateway != "mpesa" and purchase.quirk("buyer: walks away", 0.04):
                if gateway == "cod" or purchase.quirk("shop: releases the order", 0.5):
                    await self.post(f"/v1/orders/{order_id}/release", None)
                if gateway == "cod" and purchase.is_polite:
                    await self._report_cash(order_id, {"refused": True})
                return
            if started.status == 200:
                await self._pay(order_id, gateway, started.json())
            await purchase.sleep(MINUTE)
            has_paid = any(it.state != "failed" for it in self.collections())
            if gateway == "cod" or (has_paid and not purchase.fault("buyer: pays again", 0.12)):
                return
            await purchase.sleep(purchase.pick("second try", (0, 4 * MINUTE)))

    async def _pay(self, order_id: str, gateway: str, step: Mapping[str, str]) -> None:
        purchase = self.purchase
        if gateway == "paypal":
            await self._press_the_button(order_id, step["paypal_order_id"])
        elif gateway == "cod":
            await self._hand_over_cash(order_id)
        elif gateway != "mpesa":
            is_late = purchase.fault("buyer: pays the page late", 0.08)
            latest = 4 * DAY if gateway == "pesapal" else 12 * HOUR  # before the page expires
            await purchase.sleep(purchase.pick("lateness", (HOUR, latest)) if is_late else 15)
            if gateway == "pesapal":
                await self.scene.model(Pesapal).pay(purchase, step["redirect_url"])
            else:
                await self.scene.model(LemonSqueezy).pay(purchase, step["redirect_url"])

    async def _press_the_button(self, order_id: str, paypal_order_id: str) -> None:
        purchase, paypal = self.purchase, self.scene.model(PayPal)
        order = paypal.orders[paypal_order_id]
        if purchase.fault("buyer: a PayPal order that pays somebody else", 0.08):
            order = paypal.new_order(purchase, self.total_minor, CURRENCY, order_id)
            order.payee = "SOMEBODYELSE1"
        elif purchase.fault("buyer: a PayPal order for less", 0.04):
            order = paypal.new_order(purchase, self.total_minor // 2, CURRENCY, order_id)
        for _ in range(2):
            await purchase.sleep(10)
            paypal.approve(purchase, order)
            if purchase.quirk("buyer: closes the browser before it confirms", 0.06):
                return
            asked = {"order_id": order_id, "paypal_order_id": order.id}
            confirmed = await self.post(f"{_ROUTES}/paypal/confirm", asked, patience=1)
            if not (confirmed.is_success and confirmed.json().get("restart")):
                return

    async def _hand_over_cash(self, order_id: str) -> None:
        purchase = self.purchase
        await purchase.sleep(purchase.pick("delivery", (HOUR, DAY)))
        if any(cash.order_id == order_id for cash in self.cash):
            return
        if purchase.quirk("buyer: refuses the delivery", 0.1):
            await self._report_cash(order_id, {"refused": True})
            return
        amount = self.total_minor // (2 if purchase.fault("buyer: is short of cash", 0.08) else 1)
        cash = Movement(f"cod:{order_id}", "collection", amount, order_id=order_id)
        self.cash.append(cash.end(is_made=True))
        if not purchase.fault("courier: never reports", 0.08):
            for _ in range(2 if purchase.quirk("courier: reports twice", 0.2) else 1):
                await self._report_cash(order_id, {"amount_minor": amount, "currency": CURRENCY})

    async def _report_cash(self, order_id: str, report: Mapping[str, object]) -> None:
        body = {"order_id": order_id, "collector": "a courier", **report}
        await self.post(f"{_ROUTES}/cod/confirm", body, self.purchase.new_id("report"))

    async def _refund(self) -> None:
        purchase = self.purchase
        for _ in range(2):
            if (paid := self._refundable()) is None:
                return
            is_part = purchase.pick("refunded share", (True, False)) and self._first != "mpesa"
            status = await self.refund(paid, self.total_minor // 5 if is_part else None)
            if not purchase.quirk("shop: refunds again", 0.7 if status == 402 else 0.2):
                return
            await purchase.sleep(purchase.pick("next refund", (1, HOUR)))

    async def refund(
        self, paid: Movement, amount_minor: int | None, payment_id: str | None = None
    ) -> int:
        """Returns the API's status. Staff hand cash back when they see that it is booked."""
        body = {"amount_minor": amount_minor, "payment_id": payment_id}
        key, is_cash = self.purchase.new_id("refund"), paid in self.cash
        path = f"/v1/orders/{paid.order_id}/refunds"
        refunded = await self.post(path, body, key, patience=5 if is_cash else 0)
        if refunded.status == 200:
            sql = "SELECT provider_ref FROM order_payments WHERE id = %(payment_id)s"
            [payment] = await self.rows(sql, payment_id=(row := refunded.json())["payment_id"])
            for cash in (it for it in self.cash if it.id == payment["provider_ref"]):
                back = Movement(row["id"], "refund", row["amount_minor"], parent=cash)
                cash.children.append(back.end(is_made=True))
        return refunded.status

    async def _lose(self) -> None:
        if paid := self._refundable():
            model = self.scene.model
            for gateway in (model(PayPal), model(Pesapal), model(LemonSqueezy)):
                if paid.id in gateway.movements:
                    await gateway.take_back(self.purchase, paid)

    async def _spend(self) -> None:
        if other := await self.open_wallet(CURRENCY, "second wallet"):
            moved = {"from_wallet": self._wallet_id, "to_wallet": other}
            await self.post("/v1/transfers", moved | {"amount_minor": self.total_minor}, "spend")

    def _refundable(self) -> Movement | None:
        return next((paid for paid in self.collections() if paid.left_minor), None)
