"""Buyers at all five gateways. Each order must end as its gateway's own records say."""

import asyncio
import random
import time
from contextlib import suppress
from decimal import Decimal
from typing import Any

from ops.chaos.aftermath import Aftermath
from ops.chaos.history import Ask
from ops.chaos.judges.limits import Verdict
from ops.chaos.judges.orders import HELD, UNPAID, Buyer, Evidence, Sale, judge
from ops.chaos.sender import Sender, spread
from ops.local.deployment import Deployment, eventually
from ops.sandbox.gateway import ROUTES, reference_in
from ops.sandbox.host import Sandbox
from ops.sandbox.lemonsqueezy import LemonSqueezy
from ops.sandbox.mpesa import MPesa
from ops.sandbox.paypal import PayPal
from ops.sandbox.pesapal import Pesapal
from ops.sandbox.webhooks import Webhook

_GATEWAYS = ("paypal", "mpesa", "pesapal", "lemonsqueezy", "cod")
_STORIES = {"pay": 70, "decline": 8, "abandon": 2, "go silent": 6, "refund": 9, "dispute": 5}
_STOCK = 10**6
_SKUS = [f"sku-{number}" for number in range(20)]
_STATUSES = {
    "paypal": {"COMPLETED": "paid", "REFUNDED": "refunded", "PARTIALLY_REFUNDED": HELD},
    "lemonsqueezy": {"paid": "paid", "refunded": "refunded", "fraudulent": HELD},
}


class Orders:
    name = "orders"
    entities = ("order:", "attempt:")

    def __init__(self, count: int, seed: int) -> None:
        chance = self._chance = random.Random(seed)
        stories = chance.choices(list(_STORIES), list(_STORIES.values()), k=count)
        self._buyers = [
            # Totals, goods and vendors differ, so that one order's cannot pass for another's.
            Buyer(
                f"o-{n}",
                chance.choice(_GATEWAYS),
                stories[n],
                2500 + 100 * n,
                chance.choice(_SKUS),
                f"potter-{n}",
            )
            for n in range(count)
        ]
        self._references: dict[str, str] = {}
        self._couriers: dict[str, str] = {}
        self._refunds_asked: dict[str, str] = {}
        """With the last answer."""
        self._gave_up: dict[Buyer, tuple[list[Ask], set[str]]] = {}
        """With the ids of their attempts."""
        self._settled_by_hand = 0

    async def drive(self, running: Deployment, sender: Sender, seconds: float) -> None:
        for sku in _SKUS:
            await sender.ask("PUT", f"/v1/stock/{sku}", {"on_hand": _STOCK})
        await spread(
            lambda it: self._shop(running.sandbox, sender, it), self._buyers, seconds * 0.9
        )

    async def _shop(self, sandbox: Sandbox, sender: Sender, buyer: Buyer) -> None:
        order_id, name, story, total, sku, vendor = buyer
        money = {"amount_minor": total, "currency": "KES" if name == "mpesa" else "USD"}
        await sender.post(
            "/v1/orders",
            id=order_id,
            total_minor=total,
            currency=money["currency"],
            items=[{"sku": sku, "vendor": vendor}],
            contact={"phone": "254700000001"},
        )
        opened = await self._insist(sender, buyer)
        if not opened.get("success") or story == "abandon":
            return
        if name == "cod":
            report = {"refused": True} if story == "decline" else money
            await sender.post(f"{ROUTES}/cod/confirm", order_id=order_id, collector="c", **report)
            self._couriers[order_id] = "payment_failed" if story == "decline" else "paid"
        else:
            reference = reference_in(opened, await sender.ask("GET", f"/v1/orders/{order_id}"))
            self._references[order_id] = reference
            await self._pay(sandbox, sender, buyer, reference)
        if story in ("refund", "dispute") and await self._gets_paid(sender, order_id):
            if story == "refund":
                await self._ask_for_a_refund(sender, order_id)
                self._couriers[order_id] = "refunded"
            elif name not in ("mpesa", "cod"):
                await self._notify(sender, sandbox.gateway(name).dispute(reference))

    async def _pay(self, sandbox: Sandbox, sender: Sender, buyer: Buyer, reference: str) -> None:
        gateway = sandbox.gateway(buyer.gateway)
        notices = (gateway.decline if buyer.story == "decline" else gateway.pay)(reference)
        if buyer.story == "go silent" and buyer.gateway != "lemonsqueezy":
            return  # only the sweep can find it; Lemon Squeezy gives nothing to ask about
        if isinstance(gateway, PayPal):
            button = {"order_id": buyer.order_id, "paypal_order_id": reference}
            confirm = sender.post(f"{ROUTES}/paypal/confirm", **button)
            await asyncio.gather(confirm, self._notify(sender, notices))
            if gateway.records["orders"][reference]["status"] == "COMPLETED":
                await self._notify(sender, [gateway.captured(reference)])
        else:
            await self._notify(sender, notices)

    async def _notify(self, sender: Sender, notices: list[Webhook]) -> None:
        copies = [it for it in notices for _ in range(self._chance.choice((1, 1, 2)))]
        await asyncio.gather(*map(sender.deliver, copies))

    async def _insist(self, sender: Sender, buyer: Buyer) -> Any:
        asks, attempts = [], set()
        for _ in range(8):
            began = time.monotonic()
            opened = await sender.post(f"{ROUTES}/{buyer.gateway}/init", order_id=buyer.order_id)
            if opened.get("success"):
                return opened
            asks.append(Ask(began, time.monotonic(), str(opened.get("error", "not opened yet"))))
            attempts.add(opened.get("payment_id"))
            await asyncio.sleep(5)
        self._gave_up[buyer] = asks, attempts - {None}
        return opened

    async def _gets_paid(self, sender: Sender, order_id: str) -> bool:
        for pause in range(1, 12):
            await asyncio.sleep(pause)
            if (await sender.ask("GET", f"/v1/orders/{order_id}"))["status"] == "paid":
                return True
        return False

    async def _ask_for_a_refund(self, sender: Sender, order_id: str) -> None:
        """A sweep can find M-Pesa's money first. No reversal is made until the callback is read."""
        while True:
            answer = await sender.post(f"/v1/orders/{order_id}/refunds")
            self._refunds_asked[order_id] = f"the API said {answer}"
            is_early = "needs the receipt" in str(answer.get("error"))
            if not is_early or time.monotonic() > sender.faults_ended_at + 120:
                return
            await asyncio.sleep(3)

    def act_as_operator(self, running: Deployment) -> None:
        """Settle each unknown from the gateway's records, and approve the refunds at Pesapal."""
        sandbox = running.sandbox
        sandbox.notify(running.url_of("ingress"), running.settings)
        refunded = self._refunds_at_gateways(sandbox)
        order_of = {
            f"{b.gateway}:{self._references.get(b.order_id)}": b.order_id for b in self._buyers
        }
        for row in running.ask("effects", "list", "--state", "unknown", "--limit", 10**6):
            if row["receiver"].startswith("shop-"):
                self._settled_by_hand += 1
                if ":refund:" in row["key"]:  # a prompt that nobody answered needs nothing
                    happened = order_of[row["entity"].partition(":")[2]] in refunded
                    verdict = "--done" if happened else "--not-done"
                    running.command(
                        "effects",
                        "resolve",
                        row["key"],
                        verdict,
                        "--by",
                        "chaos",
                        "--reason",
                        "as recorded",
                    ).check_returncode()
        pesapal = sandbox[Pesapal]
        approved = [pesapal.dispute(k)[0] for k, it in pesapal.orders.items() if "refund" in it]
        running.send(*approved, *list(sandbox[MPesa].reversals.values()))
        left = list(self._buyers)

        def sweeps_are_done() -> bool:
            left[:] = [it for it in left if not self._agrees(running, it)]
            return not left

        with suppress(TimeoutError):  # the judge names what is left
            eventually(sweeps_are_done, 180, every=2)

    def judge(self, running: Deployment, sender: Sender, after: Aftermath) -> Verdict:
        refunded = self._refunds_at_gateways(running.sandbox)
        evidence = Evidence(
            sales=[self._sale(running, it, it.order_id in refunded) for it in self._buyers],
            stock_taken={
                sku: _STOCK - _read(running, f"/v1/stock/{sku}")["on_hand"] for sku in _SKUS
            },
            announcements=after.announced("orders"),
            turned_away=[
                after.note_turned_away(it.order_id, it.would_pay, asks, named_by=attempts)
                for it, (asks, attempts) in self._gave_up.items()
            ],
            overpaid_refunds=[
                f"Lemon Squeezy's order {key}"
                for key, it in running.sandbox[LemonSqueezy].orders.items()
                if it["refunded_amount"] > it["total"]
            ],
            settled_by_hand=self._settled_by_hand,
            chores=after.chores_of(self.entities),
            unknowns_explained=after.history.unknowns_explained(
                {MPesa.name: ("push", "refund")}
                | {it.name: ("refund",) for it in (PayPal, Pesapal, LemonSqueezy)},
                self.entities,
                after.settings.shop_concurrency * len(_GATEWAYS),
            ),
        )
        return judge(evidence)

    def _sale(self, running: Deployment, buyer: Buyer, is_refunded: bool) -> Sale:
        order = _read(running, f"/v1/orders/{buyer.order_id}")
        reference = self._references.get(buyer.order_id)
        return Sale(
            buyer,
            expected=self._expected(running.sandbox, buyer),
            status=order["status"],
            asked_minor=_asked_minor(running.sandbox, buyer, reference) if reference else None,
            finance=[it["amount_minor"] for it in order["finance"]],
            payouts=[
                (it["vendor"], it["payout_minor"] + it["commission_minor"])
                for it in order["payouts"]
            ],
            stock_movements=len(order["stock_movements"]),
            completions=sum(it["outcome"] == "completed" for it in order["log"]),
            refund_asked=buyer.order_id in self._refunds_asked,
            refund_made=is_refunded,
            refund_answer=self._refunds_asked.get(buyer.order_id, ""),
        )

    def _agrees(self, running: Deployment, buyer: Buyer) -> bool:
        status = _read(running, f"/v1/orders/{buyer.order_id}")["status"]
        return status in self._expected(running.sandbox, buyer)

    def _expected(self, sandbox: Sandbox, buyer: Buyer) -> tuple[str, ...]:
        reference, said = self._references.get(buyer.order_id), None
        if buyer.gateway == "cod":
            said = self._couriers.get(buyer.order_id)
        elif reference and buyer.story == "decline":
            said = "payment_failed"
        elif reference and buyer.gateway == "paypal":
            paypal = sandbox[PayPal]
            is_captured = paypal.records["orders"][reference]["status"] == "COMPLETED"
            # An approved order is ours to capture, so one that is not has been lost.
            said = (
                _STATUSES["paypal"][paypal.capture_of(reference)["status"]]
                if is_captured
                else "lost"
            )
        elif reference and buyer.gateway == "lemonsqueezy":
            said = _STATUSES["lemonsqueezy"][sandbox[LemonSqueezy].orders[reference]["status"]]
        elif reference and buyer.gateway == "mpesa":
            mpesa = sandbox[MPesa]
            said = "refunded" if mpesa.prompts[reference]["receipt"] in mpesa.reversals else "paid"
        elif reference:
            order = sandbox[Pesapal].orders[reference]
            reversed_as = "refunded" if "refund" in order else HELD
            said = reversed_as if order["status_code"] == 3 else "paid"
        return (said,) if said else UNPAID

    def _refunds_at_gateways(self, sandbox: Sandbox) -> set[str]:
        at_pesapal = {k for k, it in sandbox[Pesapal].orders.items() if "refund" in it}
        return {
            it.order_id
            for it in self._buyers
            if self._references.get(it.order_id) in at_pesapal
            or self._expected(sandbox, it) == ("refunded",)
        }


def _asked_minor(sandbox: Sandbox, buyer: Buyer, reference: str) -> int:
    if buyer.gateway == "lemonsqueezy":
        return int(sandbox[LemonSqueezy].checkouts[reference]["custom_price"])
    if buyer.gateway == "paypal":
        [unit] = sandbox[PayPal].records["orders"][reference]["purchase_units"]
        major = unit["amount"]["value"]
    elif buyer.gateway == "mpesa":
        major = sandbox[MPesa].prompts[reference]["Amount"]
    else:
        major = sandbox[Pesapal].orders[reference]["amount"]
    return int(Decimal(major) * 100)


def _read(running: Deployment, path: str) -> Any:
    return running.api("GET", path).raise_for_status().json()
