"""Simulated machines sell in both owner modes. Buyers pay or walk away, and machines jam."""

import asyncio
import random
import time
from decimal import Decimal
from functools import partial

from ops.chaos.aftermath import Aftermath
from ops.chaos.history import Ask
from ops.chaos.judges.limits import Verdict
from ops.chaos.judges.vending import JAMS, WALKS_AWAY, Evidence, Order, Sale, Terms, judge
from ops.chaos.sender import Sender, spread
from ops.local.deployment import Deployment
from ops.sandbox.machine import Machine, Reply
from ops.sandbox.mercadopago import ACCOUNTS, MercadoPago, order_in, owned_by

_MACHINES = 20
_STORIES = {"pays": 6, "pays, and no webhook comes": 2, JAMS: 1, WALKS_AWAY: 1}
_OWNERS = ([*ACCOUNTS] * _MACHINES)[:_MACHINES]


class Vending:
    name = "vending"
    entities = ("sale:", "mercadopago-order:")

    def __init__(self, count: int, seed: int) -> None:
        self._chance = random.Random(seed)
        self._stories = self._chance.choices(list(_STORIES), list(_STORIES.values()), k=count)
        self._machines: list[Machine] = []
        self._sales: list[Sale] = []
        self._gave_up: dict[int, list[Ask]] = {}

    async def drive(self, running: Deployment, sender: Sender, seconds: float) -> None:
        for number, owner in enumerate(_OWNERS):
            made = await sender.ask("PUT", f"/v1/machines/m{number}", owned_by(owner))
            self._machines.append(Machine(f"m{number}", made["tcn_url"], sender.call_api))
        sell = partial(self._sell, running.sandbox[MercadoPago], sender)
        await spread(sell, range(len(self._stories)), seconds * 0.9)

    async def _sell(self, mercadopago: MercadoPago, sender: Sender, number: int) -> None:
        machine, story = self._machines[number % _MACHINES], self._stories[number]
        price_minor = 435_000 + 100 * number
        if not (got := await self._get_a_code(machine, number, price_minor)):
            return
        trade, order_id = got
        notices = (mercadopago.decline if story == WALKS_AWAY else mercadopago.pay)(order_id)
        if "no webhook" not in story:
            await asyncio.gather(*map(sender.deliver, notices * self._chance.choice((1, 2))))
        if mercadopago.orders[order_id]["status"] == "processed":
            await machine.serve(trade, jams=story == JAMS, every=3)
            await machine.report(trade, int(story == JAMS))
        is_told_again = await machine.is_paid(trade)
        reference = f"payment-vm_{machine.id}-txn_{trade}"
        terms = Terms(_OWNERS[number % _MACHINES], reference, price_minor)
        self._sales.append(Sale(story, terms, order_id, trade in machine.dispensed, is_told_again))

    async def _get_a_code(
        self, machine: Machine, number: int, price_minor: int
    ) -> tuple[str, str] | None:
        """The trade and its order, unless the buyer gives up."""

        async def ask(trade: str) -> Reply:
            price, copies = str(Decimal(price_minor).scaleb(-2)), 1 + number % 2
            answers = await asyncio.gather(
                *(machine.ask_for_qr(trade, price) for _ in range(copies))
            )
            return next((it for it in answers if it.get("CodeUrl")), answers[0])

        trade = str(number)
        asks: list[Ask] = []
        for pause in (3, 6, 12, 24, 36, 36, 0):
            began, answer = time.monotonic(), await ask(trade)
            if not answer.get("CodeUrl") and "again" not in answer["Err"]:
                # A trade with no order after a minute has ended for good, so the buyer starts over.
                trade = f"{number}-{len(asks)}"
                answer = await ask(trade)
            if code := answer.get("CodeUrl"):
                return trade, order_in(code)
            asks.append(Ask(began, time.monotonic(), answer["Err"]))
            await asyncio.sleep(pause)
        self._gave_up[number] = asks
        return None

    def act_as_operator(self, running: Deployment) -> None:
        pass

    def judge(self, running: Deployment, sender: Sender, after: Aftermath) -> Verdict:
        evidence = Evidence(
            stories=self._stories,
            sales=self._sales,
            orders={
                key: Order(
                    Terms(
                        it["owner"],
                        it["external_reference"],
                        int(Decimal(it["total_amount"]) * 100),
                    ),
                    it["status"],
                )
                for key, it in running.sandbox[MercadoPago].orders.items()
            },
            announcements=after.announced("vending"),
            turned_away=[
                after.note_turned_away(f"vending-{n}", self._stories[n] != WALKS_AWAY, asks)
                for n, asks in self._gave_up.items()
            ],
            chores=after.chores_of(self.entities),
            # No spoiled call counts: each of Mercado Pago's is safe to send again.
            unknowns_explained=after.history.unknowns_explained(
                {}, self.entities, after.settings.mercadopago_concurrency
            ),
        )
        return judge(evidence)
