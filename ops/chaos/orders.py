"""Buyers at all five gateways. Each order must end as its gateway's own records say."""

import asyncio
import random
from collections import Counter
from contextlib import suppress
from typing import Any, NamedTuple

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
_HELD = "suspended_payment_review"
_UNPAID = ("pending", "payment_failed")
_STATUSES = {
    "paypal": {"COMPLETED": "paid", "REFUNDED": "refunded", "PARTIALLY_REFUNDED": _HELD},
    "lemonsqueezy": {"paid": "paid", "refunded": "refunded", "fraudulent": _HELD},
}


class _Buyer(NamedTuple):
    order_id: str
    gateway: str
    story: str


class Orders:
    name = "orders"

    def __init__(self, count: int, seed: int) -> None:
        chance = self._chance = random.Random(seed)
        stories = chance.choices(list(_STORIES), list(_STORIES.values()), k=count)
        self._buyers = [
            _Buyer(f"o-{n}", chance.choice(_GATEWAYS), stories[n]) for n in range(count)
        ]
        self._references: dict[str, str] = {}
        self._couriers: dict[str, str] = {}
        self._settled_by_hand = 0

    async def drive(self, running: Deployment, sender: Sender, seconds: float) -> None:
        for sku in _SKUS:
            await sender.ask("PUT", f"/v1/stock/{sku}", {"on_hand": _STOCK})
        await spread(
            lambda it: self._shop(running.sandbox, sender, it), self._buyers, seconds * 0.9
        )

    async def _shop(self, sandbox: Sandbox, sender: Sender, buyer: _Buyer) -> None:
        order_id, name, story = buyer
        money = {"amount_minor": 2500, "currency": "KES" if name == "mpesa" else "USD"}
        await sender.post(
            "/v1/orders",
            id=order_id,
            total_minor=2500,
            currency=money["currency"],
            items=[{"sku": self._chance.choice(_SKUS), "vendor": "potter"}],
            contact={"phone": "254700000001"},
        )
        opened = await self._insist(sender, f"{ROUTES}/{name}/init", order_id=order_id)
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
                await sender.post(f"/v1/orders/{order_id}/refunds")
                self._couriers[order_id] = "refunded"
            elif name not in ("mpesa", "cod"):
                await self._notify(sender, sandbox.gateway(name).dispute(reference))

    async def _pay(self, sandbox: Sandbox, sender: Sender, buyer: _Buyer, reference: str) -> None:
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

    async def _insist(self, sender: Sender, path: str, **body: object) -> Any:
        for _ in range(8):  # and then the buyer gives up
            if (opened := await sender.post(path, **body)).get("success"):
                break
            await asyncio.sleep(5)
        return opened

    async def _gets_paid(self, sender: Sender, order_id: str) -> bool:
        for pause in range(1, 12):
            await asyncio.sleep(pause)
            if (await sender.ask("GET", f"/v1/orders/{order_id}"))["status"] == "paid":
                return True
        return False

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
            eventually(sweeps_are_done, 60, every=2)

    def judge(self, running: Deployment, sender: Sender) -> dict[str, int]:
        counts: Counter[str] = Counter()
        for buyer in self._buyers:
            order = _read(running, f"/v1/orders/{buyer.order_id}")
            expected = self._expected(running.sandbox, buyer)
            rows = [len(order[name]) for name in ("finance", "stock_movements")]
            completions = sum(it["outcome"] == "completed" for it in order["log"])
            counts[order["status"]] += 1
            counts["sold"] += rows[1]
            counts["wrong"] += order["status"] not in expected
            counts["lost"] += expected[0] in ("paid", "refunded", _HELD) and 0 in rows
            counts["unapproved"] += expected[0] in _UNPAID and any(rows)
            counts["repeated"] += max(*rows, completions) > 1
        on_hand = sum(_read(running, f"/v1/stock/{sku}")["on_hand"] for sku in _SKUS)
        counts["wrong"] += on_hand != _STOCK * len(_SKUS) - counts["sold"]
        lemon = running.sandbox[LemonSqueezy]
        counts["repeated"] += sum(
            it["refunded_amount"] > it["total"] for it in lemon.orders.values()
        )
        return {"orders": len(self._buyers), **counts, "unknown": self._settled_by_hand}

    def _agrees(self, running: Deployment, buyer: _Buyer) -> bool:
        status = _read(running, f"/v1/orders/{buyer.order_id}")["status"]
        return status in self._expected(running.sandbox, buyer)

    def _expected(self, sandbox: Sandbox, buyer: _Buyer) -> tuple[str, ...]:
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
            reversed_as = "refunded" if "refund" in order else _HELD
            said = reversed_as if order["status_code"] == 3 else "paid"
        return (said,) if said else _UNPAID

    def _refunds_at_gateways(self, sandbox: Sandbox) -> set[str]:
        at_pesapal = {k for k, it in sandbox[Pesapal].orders.items() if "refund" in it}
        return {
            it.order_id
            for it in self._buyers
            if self._references.get(it.order_id) in at_pesapal
            or self._expected(sandbox, it) == ("refunded",)
        }


def _read(running: Deployment, path: str) -> Any:
    return running.api("GET", path).raise_for_status().json()
