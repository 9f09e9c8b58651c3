"""Simulated machines sell in both owner modes. Buyers pay or walk away, and machines jam."""

import asyncio
import random
from collections import Counter
from functools import partial

from ops.chaos.carts import events_on
from ops.chaos.sender import Sender, spread
from ops.local.deployment import Deployment
from ops.sandbox.machine import Machine
from ops.sandbox.mercadopago import ACCOUNTS, MercadoPago, order_in, owned_by
from schemas.topics import PAYMENT_EVENTS

_MACHINES = 20
_STORIES = {"pays": 6, "pays, and no webhook comes": 2, "jams": 1, "walks away": 1}


class Vending:
    name = "vending"

    def __init__(self, count: int, seed: int) -> None:
        self._chance = random.Random(seed)
        self._stories = self._chance.choices(list(_STORIES), list(_STORIES.values()), k=count)
        self._machines: list[Machine] = []
        self._orders: dict[str, tuple[str, str]] = {}
        """The order and the story of each trade that got a QR code."""
        self._told_again = 0

    async def drive(self, running: Deployment, sender: Sender, seconds: float) -> None:
        for number, owner in zip(range(_MACHINES), [*ACCOUNTS] * _MACHINES, strict=False):
            made = await sender.ask("PUT", f"/v1/machines/m{number}", owned_by(owner))
            self._machines.append(Machine(f"m{number}", made["tcn_url"], sender.call_api))
        sell = partial(self._sell, running.sandbox[MercadoPago], sender)
        await spread(sell, range(len(self._stories)), seconds * 0.9)

    async def _sell(self, mercadopago: MercadoPago, sender: Sender, number: int) -> None:
        machine, trade, story = (
            self._machines[number % _MACHINES],
            str(number),
            self._stories[number],
        )
        for pause in (3, 6, 12, 24, 36, 36, 0):
            answers = await asyncio.gather(
                *(machine.ask_for_qr(trade) for _ in range(1 + number % 2))
            )
            if code := answers[0].get("CodeUrl"):
                break
            await asyncio.sleep(pause)
        else:
            return  # the buyer has given up
        order_id = order_in(code)
        self._orders[trade] = order_id, story
        notices = (mercadopago.decline if story == "walks away" else mercadopago.pay)(order_id)
        if "no webhook" not in story:
            await asyncio.gather(*map(sender.deliver, notices * self._chance.choice((1, 2))))
        if mercadopago.orders[order_id]["status"] == "processed":
            await machine.serve(trade, jams=story == "jams", every=3)
            await machine.report(trade, int(story == "jams"))
        self._told_again += await machine.is_paid(trade)

    def act_as_operator(self, running: Deployment) -> None:
        pass

    def judge(self, running: Deployment, sender: Sender) -> dict[str, int]:
        orders = running.sandbox[MercadoPago].orders
        events = {it.event_id: it for it in events_on(running, [PAYMENT_EVENTS])}.values()
        announced = Counter((it.payment_id, it.kind) for it in events if it.flow == "vending")
        paid = {key for key, it in orders.items() if it["status"] in ("processed", "refunded")}
        jammed = {key for key, story in self._orders.values() if story == "jams"} & paid
        expected = {(key, "completed") for key in paid} | {(key, "refunded") for key in jammed}
        dispensed = [self._orders[trade][0] for it in self._machines for trade in it.dispensed]
        references = [it["external_reference"] for it in orders.values()]
        refunded = {key for key, it in orders.items() if it["status"] == "refunded"}
        return {
            "sales": len(self._stories),
            "without_a_qr": len(self._stories) - len(self._orders),
            "paid": len(paid),
            "dispensed": len(dispensed),
            "refunded": len(refunded),
            "lost": len(expected - set(announced)) + len(paid - set(dispensed) - refunded),
            "repeated": sum(count - 1 for count in announced.values())
            + len(references)
            - len(set(references))
            + self._told_again,
            "wrong": len(set(announced) - expected) + len(refunded - jammed),
        }
