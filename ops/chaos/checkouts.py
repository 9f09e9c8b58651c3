"""Buyers go through the Moola checkout. Some never pay, and all reload the success page."""

import asyncio
import random
import time
from decimal import Decimal
from functools import partial
from typing import Any

from ops.chaos.aftermath import Aftermath
from ops.chaos.carts import FIRST_CHECKOUT_ORDER
from ops.chaos.history import BREAKER_SECONDS, Ask
from ops.chaos.judges.checkouts import Buyer, Evidence, Terms, judge
from ops.chaos.judges.limits import Verdict
from ops.chaos.sender import Sender, spread
from ops.local.deployment import Deployment, eventually
from ops.sandbox.bydesign import ByDesign
from ops.sandbox.fluid import Fluid, callback
from ops.sandbox.gateway import path_of
from ops.sandbox.moola import Moola

_SLOTS = 32
"""Of each of the checkout's three receivers. No setting changes it."""


class Checkouts:
    name = "checkouts"
    entities = ("cart:checkout-", "checkout:", "payer:")

    def __init__(self, count: int, seed: int) -> None:
        self._chance = random.Random(seed)
        self._buyers = [Buyer(_terms(n), self._chance.random() < 0.8) for n in range(count)]
        self._paid: set[str] = set()
        self._pages: dict[str, str] = {}
        """Moola's reference, by cart."""
        self._gave_up: dict[Buyer, list[Ask]] = {}
        self._settled_by_hand = 0

    async def drive(self, running: Deployment, sender: Sender, seconds: float) -> None:
        buy = partial(self._buy, running, sender, time.monotonic() + seconds * 1.6)
        await spread(buy, self._buyers, seconds * 0.9)

    async def _buy(self, running: Deployment, sender: Sender, until: float, buyer: Buyer) -> None:
        moola, ((token, email, total), pays) = running.sandbox[Moola], buyer
        asks: list[Ask] = []
        # Buyers outlast the faults, which take longer on a slow machine, so that all are tested.
        while not asks or time.monotonic() < max(until, sender.faults_ended_at + BREAKER_SECONDS):
            began, request = time.monotonic(), callback(token, str(total), cart={"email": email})
            answer = await sender.call_api(request.path, request.body, request.headers({}))
            if page := answer["redirect_url"]:
                break
            asks.append(Ask(began, time.monotonic(), answer["error_message"]))
            await asyncio.sleep(self._chance.uniform(4, 20))
        else:
            self._gave_up[buyer] = asks
            return
        reference = self._pages[token] = page.split("/")[-2]
        back = path_of(moola.orders[reference]["redirectUrl"]) + "&status=SUCCESS"
        visits = [sender.visit(back) for _ in range(2)]
        self._paid |= {token} if pays else set()
        notices = (moola.pay if pays else moola.decline)(reference) * self._chance.choice((1, 2))
        await asyncio.gather(*visits, *map(sender.deliver, notices))
        await sender.visit(back)

    def act_as_operator(self, running: Deployment) -> None:
        """Look each unknown up in Fluid, as a person would. Fluid then syncs its orders."""
        fluid = running.sandbox[Fluid]

        def open_calls() -> list[dict[str, Any]]:
            rows = running.ask("effects", "list", "--receiver", "fluid", "--limit", 10**6)
            return [row for row in rows if row["kind"] != "customer"]

        for row in open_calls():
            token = row["key"].split(":")[2]
            uuid = next((key for key, cart in fluid.payments.items() if cart == token), None)
            if row["kind"] == "payment" or not fluid.sync(token):
                is_there = row["kind"] == "payment" and uuid
                found = ("--done", "--result", uuid) if is_there else ("--not-done",)
                running.ask("effects", "resolve", row["key"], *found, "--reason", "as in Fluid")
                self._settled_by_hand += 1
        eventually(lambda: not any(it["due_at"] for it in open_calls()), 120, "Fluid's orders")
        running.send(*(it for token in self._paid for it in fluid.sync(token)))

    def judge(self, running: Deployment, sender: Sender, after: Aftermath) -> Verdict:
        fluid, moola = running.sandbox[Fluid], running.sandbox[Moola]
        bydesign = running.sandbox[ByDesign]
        holders = {it["uuid"]: it["email"] for it in moola.customers}
        carts = {token: running.cart(token) for token in self._paid}
        evidence = Evidence(
            buyers=self._buyers,
            pages={
                token: Terms(
                    order["invoiceNumber"].partition(":")[2],
                    holders[order["loginUuid"]],
                    Decimal(order["totalAmount"]),
                )
                for token, reference in self._pages.items()
                for order in [moola.orders[reference]]
            },
            fluid_payments=list(fluid.payments.values()),
            orders={FIRST_CHECKOUT_ORDER + it["id"]: it["cart_token"] for it in fluid.orders},
            customers=[
                [it["Email"] for it in bydesign.customers],
                [it["email"] for it in fluid.customers],
                list(holders.values()),
            ],
            saves=[it for it in bydesign.saves if it["OrderID"] >= FIRST_CHECKOUT_ORDER],
            posted={order for order in bydesign.posted if order >= FIRST_CHECKOUT_ORDER},
            recorded={token for token, it in carts.items() if it.get("status") == "recorded"},
            announcements=after.announced("carts", "checkout-"),
            stuck={
                token
                for token, it in carts.items()
                if any("to settle bydesign:" in why for why in it.get("waiting_for", ()))
            },
            turned_away=[
                # No call goes to Fluid or ByDesign while Kafka may hold an unread veto.
                after.note_turned_away(token, pays, asks, named_by=[email], also=["kafka"])
                for ((token, email, _), pays), asks in self._gave_up.items()
            ],
            settled_by_hand=self._settled_by_hand,
            chores=after.chores_of(self.entities),
            unknowns_explained=after.history.unknowns_explained(
                {
                    Fluid.name: ("add_customer", "payment", "checkout"),
                    Moola.name: ("onboard",),
                    ByDesign.name: ("customer",),
                },
                self.entities,
                3 * _SLOTS,
            ),
        )
        return judge(evidence)


def _terms(number: int) -> Terms:
    """Each new payer has two carts."""
    total = Decimal(6450 + number).scaleb(-2)
    return Terms(f"checkout-{number}", f"buyer-{number // 2}@example.com", total)
