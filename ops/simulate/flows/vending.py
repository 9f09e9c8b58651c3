"""A buyer at a vending machine, who pays by Mercado Pago's QR code."""

import json
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from random import Random
from unittest.mock import patch

from msgspec.structs import replace

from ops.simulate.clock import DAY, HOUR
from ops.simulate.flow import Flow, Sabotage, Scene, Script, Truth
from ops.simulate.models.machine import Machine
from ops.simulate.models.mercadopago import BALLBOX, TENANT, MercadoPago, Order
from ops.simulate.purchase import Purchase
from ops.simulate.verdict import Verdict, net_of
from paystream.db.database import Session
from paystream.effects.book import Book
from paystream.effects.model import Effect
from paystream.operating.desk import Desk
from paystream.operating.lists import DecisionRow
from paystream.vending.model import Sale
from paystream.vending.plan import _announce

_TENANT_KEY = "tenant/riverside"
_SALES = "SELECT * FROM payment_operations WHERE machine_id = %(id)s"


class Vend(Script):
    def __init__(self, purchase: Purchase, scene: Scene) -> None:
        super().__init__(purchase, scene)
        dice = purchase.random
        self._price = dice.randrange(20, 5000) * 100 + dice.choice((0, 50, 99))
        self._owner = dice.choice((("BALLBOX", "ballbox-default"), ("TENANT", _TENANT_KEY)))
        self._pays_after = dice.choice((1, 1, 1, 1, 8, 8, 30, None))
        self._provider = scene.model(MercadoPago)
        self._machine = Machine(purchase, self._check_that_it_was_paid)
        self._machine.takes_commands = scene.services.settings.vending_dispense_by_command

    async def run(self) -> None:
        purchase, machine = self.purchase, self._machine
        await self._register()
        if purchase.quirk("machine: asks twice at once", 0.1):
            purchase.spawn(machine.ask_for_a_code(self._price))
        if (code := await machine.ask_for_a_code(self._price)) is None:
            return
        order, wait = self._provider.orders[code], self._pays_after
        if purchase.fault("buyer: pays at the last moment", 0.08):
            wait = purchase.pick("last moment", (120, 170, 200))
        if wait is not None:
            purchase.later(wait, partial(self._provider.pay, order))
        if purchase.fault("admin: cancels the sale", 0.04):
            purchase.later(purchase.pick("cancelling", (0, 1, 8)), self._cancel)
        self._plan_reversals(order)
        await machine.serve()

    async def entities(self) -> Sequence[str]:
        async with self.scene.services.database.session() as session:
            return [sale.entity for sale in await self._sales(session)]

    async def judge(self, verdict: Verdict) -> None:
        orders, dispensed = self._provider.orders_of(self.purchase), self._machine.dispensed
        held, sales = self._held, await self._sales(verdict.session)
        booked = sum(sale.amount_minor - sale.refunded_minor for sale in sales if sale.approved_at)
        verdict.same_money("the sale", held, booked)
        verdict.same_money("payments.events", held, net_of(verdict.events))
        verdict.require(2, sum(bool(order.paid) for order in orders) <= 1, "it was paid twice")
        verdict.require(2, dispensed <= 1, "one payment dropped the goods twice")
        is_told = verdict.decisions or verdict.decided
        gave_both = dispensed and any(order.refunded_by_us for order in orders)
        verdict.require(2, is_told or not gave_both, "we refunded goods that dropped, unlisted")
        verdict.require(3, verdict.decisions or dispensed or not held, "paid, no goods, unlisted")

    def truth_of(self, effect: Effect) -> Truth | None:
        orders = self._provider.orders_of(self.purchase)
        if effect.kind == "refund":
            return Truth(any(order.refunded_by_us for order in orders))
        return Truth(bool(orders)) if effect.kind == "create" else Truth(False)

    def may_cancel(self, effect: Effect) -> bool:
        return True

    async def decide(self, decision: DecisionRow, desk: Desk) -> None:
        is_owed = self._held and not self._machine.dispensed
        is_booked = self._held == net_of(self.scene.events_of(self.purchase))
        if "refund" in decision["choices"] and is_owed:
            await desk.decide(decision["id"], "refund")
        elif is_booked and not is_owed:  # otherwise it stays open, to name the difference
            await desk.decide(decision["id"], decision["choices"][-1])

    @property
    def _held(self) -> int:
        return sum(order.held for order in self._provider.orders_of(self.purchase))

    async def _sales(self, session: Session) -> list[Sale]:
        return await session.structs(Sale, _SALES, id=self._machine.id)

    async def _register(self) -> None:
        body = dict(zip(("payment_owner_mode", "payment_owner_key"), self._owner, strict=True))
        while not self._machine.address:
            answer = await self.purchase.api("PUT", f"/v1/machines/{self._machine.id}", body)
            self._machine.address = answer.json()["tcn_url"] if answer.status else ""

    async def _cancel(self) -> None:
        async with self.scene.services.database.session() as session:
            [sale] = await self._sales(session)
        await self.purchase.api("POST", f"/api/integrations/payments/orders/{sale.id}/cancel")

    def _plan_reversals(self, order: Order) -> None:
        purchase, provider = self.purchase, self._provider
        for name, reverse in (
            ("owner: refunds a part", partial(provider.give_back, order, self._price // 3)),
            ("owner: refunds another part", partial(provider.give_back, order, self._price // 3)),
            ("owner: refunds it all", partial(provider.give_back, order, self._price)),
            ("buyer: charges it back", partial(provider.charge_back, order)),
        ):
            if purchase.fault(name, 0.04):
                purchase.later(purchase.pick(name, (2, 40, HOUR, 5 * DAY)), reverse)

    def _check_that_it_was_paid(self) -> None:
        if not any(order.paid >= self._price for order in self._provider.orders_of(self.purchase)):
            self.purchase.fail(2, "the goods dropped before the price was paid")


def _settings(dice: Random, folder: Path) -> dict[str, str]:
    tenants = folder / "tenants.json"
    tenant = {"access_token": TENANT.token, "webhook_secret": TENANT.secret, "external_pos_id": "T"}
    tenants.write_text(json.dumps({_TENANT_KEY: tenant}))
    return {
        "MERCADOPAGO_API_URL": f"https://{MercadoPago.host}",
        "MERCADOPAGO_TENANTS_FILE": str(tenants),
        "BALLBOX_MERCADOPAGO_ACCESS_TOKEN": BALLBOX.token,
        "BALLBOX_MERCADOPAGO_WEBHOOK_SECRET": BALLBOX.secret,
        "BALLBOX_MERCADOPAGO_EXTERNAL_POS_ID": "B",
        "VENDING_POLL_SECONDS": "45",
        "VENDING_DISPENSE_BY_COMMAND": str(dice.random() < 0.3),
    }


def _announce_no_refund(stored: Sale, sale: Sale, book: Book) -> None:
    _announce(stored, replace(sale, refunded_minor=0), book)


FLOW = Flow(
    name="vending",
    weight=8,
    script=Vend,
    models=[MercadoPago],
    settings=_settings,
    sabotages=[
        Sabotage(
            "vending-any-status-pays",
            "A status that we do not know is not a payment",
            lambda: patch(
                "paystream.providers.mercadopago.orders.QrOrder.was_paid",
                property(lambda order: order.status not in ("created", "canceled", "failed")),
            ),
            payments=20,
        ),
        Sabotage(
            "vending-refunds-unpublished",
            "Money that goes back is published too",
            lambda: patch("paystream.vending.plan._announce", _announce_no_refund),
            payments=20,
        ),
    ],
)
