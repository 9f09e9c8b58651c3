"""Buyers go through the Moola checkout. Some never pay, and all reload the success page."""

import asyncio
import random
import time
from collections import Counter
from functools import partial
from typing import Any

from ops.chaos.sender import Sender, spread
from ops.local.deployment import Deployment, eventually
from ops.sandbox.bydesign import ByDesign
from ops.sandbox.fluid import Fluid, callback
from ops.sandbox.gateway import path_of
from ops.sandbox.moola import Moola


class Checkouts:
    name = "checkouts"

    def __init__(self, count: int, seed: int) -> None:
        self._count = count
        self._chance = random.Random(seed)
        self._paid: set[str] = set()
        self._started = 0
        self._settled_by_hand = 0

    async def drive(self, running: Deployment, sender: Sender, seconds: float) -> None:
        buy = partial(self._buy, running, sender, time.monotonic() + seconds * 1.6)
        await spread(buy, range(self._count), seconds * 0.9)

    async def _buy(self, running: Deployment, sender: Sender, until: float, number: int) -> None:
        moola, token = running.sandbox[Moola], f"checkout-{number}"
        buyer = {"email": f"buyer-{number // 2}@example.com"}  # each new payer has two carts
        while time.monotonic() < until:  # so that those who met an outage are tested too
            request = callback(token, cart=buyer)
            answer = await sender.call_api(request.path, request.body, request.headers({}))
            if page := answer["redirect_url"]:
                break
            await asyncio.sleep(self._chance.uniform(4, 20))
        else:
            return  # the buyer has given up
        self._started += 1
        reference = page.split("/")[-2]
        back = path_of(moola.orders[reference]["redirectUrl"]) + "&status=SUCCESS"
        visits = [sender.visit(back) for _ in range(2)]
        pays = self._chance.random() < 0.8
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

    def judge(self, running: Deployment, sender: Sender) -> dict[str, int]:
        fluid, moola = running.sandbox[Fluid], running.sandbox[Moola]
        payments = Counter(fluid.payments.values())
        orders = Counter(it["cart_token"] for it in fluid.orders)
        payers = [
            Counter(it[field] for it in customers)
            for field, customers in (
                ("Email", running.sandbox[ByDesign].customers),
                ("email", fluid.customers),
                ("email", moola.customers),
            )
        ]
        carts = [running.cart(token) for token in self._paid]
        stuck = [
            it for it in carts if any("to settle bydesign:" in why for why in it["waiting_for"])
        ]
        return {
            "checkouts": self._started,
            "paid": len(self._paid),
            "fluid_payments": payments.total(),
            "fluid_orders": orders.total(),
            "lost": len(self._paid - set(payments))
            + sum(it["status"] != "recorded" for it in carts if it not in stuck),
            "repeated": sum(it.total() - len(it) for it in (payments, orders, *payers)),
            "unapproved": len(set(payments) - self._paid),
            "unknown": self._settled_by_hand,
            "with_an_unknown_save": len(stuck),
        }
