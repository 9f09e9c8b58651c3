"""`paystream dev --sample`: traffic in every flow, and one of each thing that needs a person."""

import asyncio
import random
import secrets
import threading
import time
from collections.abc import Callable
from itertools import count

from ops.local.deployment import Deployment, eventually
from ops.sandbox.bydesign import ByDesign
from ops.sandbox.fluid import callback
from ops.sandbox.mercadopago import BALLBOX, RIVERSIDE, MercadoPago, order_in
from ops.sandbox.moola import Moola
from ops.sandbox.pesapal import Pesapal
from ops.sandbox.server import Fault
from ops.sandbox.webhooks import card, card_line, line, p2m, synced
from ops.terminal import notes
from paystream.errors import describe

_FIRST_PAYMENTS = 30
_CONTACT = {"email": "pat@example.com"}


class Sample:
    def __init__(self, running: Deployment) -> None:
        self._running = running
        self._chance = random.Random()
        self._numbers = count(100_000 + secrets.randbelow(80_000) * 1000)  # new on each start
        self._user = f"member-{next(self._numbers)}"

    def play(self, stopping: threading.Event) -> None:
        """It goes on at a trickle, so that the charts have something to show."""
        try:
            eventually(lambda: stopping.is_set() or self._is_ready(), what="Paystream")
            self._troubles()
            kinds = self._payments()
            for number in count():
                if stopping.wait(self._chance.expovariate(0.2) if number > _FIRST_PAYMENTS else 0):
                    return
                if number == _FIRST_PAYMENTS:
                    notes.print("The sample is in the console; a trickle of payments follows.")
                [pay] = (
                    [kinds[number]]
                    if number < len(kinds)
                    else self._chance.choices(kinds, [8, 1, 2, 1, 3, 3])
                )
                pay()
        except Exception as error:  # a paused receiver is enough, and must not stop `dev`
            if not stopping.is_set():
                notes.print(f"The sample traffic has stopped: {describe(error)}")

    def _is_ready(self) -> bool:
        return self._running.http.get(self._running.url_of("api") + "/readyz").is_success

    def _payments(self) -> list[Callable[[], object]]:
        running = self._running
        running.register_card(self._user)
        wallet = running.act("/v1/wallets", owner=self._user, currency="ILS")["id"]
        return [
            self._cart,
            self._checkout,
            lambda: running.act("/api/billing/charge", userId=self._user, amount=self._amount()),
            lambda: running.pay("fundings", wallet_id=wallet, amount_minor=5000),
            lambda: running.buy(
                f"order-{next(self._numbers)}",
                self._chance.choice(("pesapal", "lemonsqueezy")),
                contact=_CONTACT,
            ),
            self._sale,
        ]

    def _troubles(self) -> None:
        running = self._running
        refusal = {"Result": {"IsSuccessful": False, "Message": "The order is locked"}}
        for fault in (
            Fault("save", status=502, times=1),
            Fault("save", status=200, body=refusal, times=1),
        ):
            number = next(self._numbers)
            fault.containing = f"cart-{number}"
            running.sandbox[ByDesign].faults.append(fault)
            self._cart(number)
        number = next(self._numbers)
        running.send(synced(f"cart-{number}", number), synced(f"cart-{number}", number + 500))
        running.send(p2m(f"cart-{number}", line(f"L{number}")))
        running.send(p2m(f"cart-{next(self._numbers)}", line("L"), kyc="REVIEW"))
        for _ in range(3):
            running.post(p2m(f"cart-{next(self._numbers)}", line("L", "12,50")))
        order_id = f"order-{next(self._numbers)}"
        reference = running.buy(order_id, "pesapal", contact=_CONTACT)
        eventually(lambda: running.order(order_id)["status"] == "paid", what="an order")
        running.send(*running.sandbox[Pesapal].dispute(reference))

    def _cart(self, number: int | None = None) -> None:
        number = number or next(self._numbers)
        token, line_id = f"cart-{number}", f"L{number}"
        webhooks = [
            p2m(
                token, card_line(line_id, self._amount()), completed_at=str(time.time_ns() // 10**6)
            ),
            card(token, line_id),
            synced(token, number),
        ]
        self._running.send(*self._chance.sample(webhooks, 3))

    def _checkout(self) -> None:
        page = self._running.call_back(callback(f"cart-{next(self._numbers)}", self._amount()))
        self._running.send(
            *self._running.sandbox[Moola].pay(str(page["redirect_url"]).split("/")[-2])
        )

    def _sale(self) -> None:
        name, owner = self._chance.choice((("sample-court", BALLBOX), ("sample-club", RIVERSIDE)))
        machine, trade = self._running.machine(name, owner), str(next(self._numbers))

        async def sell() -> None:
            order_id = order_in((await machine.ask_for_qr(trade))["CodeUrl"])
            self._running.send(*self._running.sandbox[MercadoPago].pay(order_id))
            await asyncio.wait_for(machine.serve(trade, jams=self._chance.random() < 0.1), 30)

        asyncio.run(sell())

    def _amount(self) -> str:
        return f"{self._chance.randrange(15, 200)}.{self._chance.choice(('00', '50', '99'))}"
