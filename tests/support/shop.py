"""A shop and its buyers, as a test plays them."""

from urllib.parse import quote

from ops.sandbox.gateway import ROUTES, reference_in
from tests.support.rig import until
from tests.support.wallet import post

CONTACT = {"email": "pat@example.com", "phone": "0700 000 001"}
HELD = "suspended_payment_review"
PAID = ("paid", "completed", 1)


class Shop:
    """Each step returns when the pipeline has come to rest. The runners must be running."""

    def __init__(self, rig):
        self.rig = rig

    async def create(self, order="o", currency="USD", **more):
        body = {"id": order, "total_minor": 2500, "currency": currency, "contact": CONTACT}
        return await post(self.rig, "orders", **body | more)

    async def call(self, route, order="o", *, key=None, as_stranger=False, **body):
        headers = ({"Idempotency-Key": key} if key else {}) | (
            {"Authorization": ""} if as_stranger else {}
        )
        body = {"order_id": order, **body}
        return await self.rig.api.post(f"{ROUTES}/{route}", json=body, headers=headers)

    async def open(self, provider, order="o", **more):
        """Returns the gateway's id for the attempt."""
        await self.create(order, "KES" if provider == "mpesa" else "USD", **more)
        opened = (await self.call(f"{provider}/init", order)).json()
        return reference_in(opened, await self.order(order))

    async def confirm(self, reference, order="o", **more):
        answer = await self.call("paypal/confirm", order, paypal_order_id=reference, **more)
        await self.rest()
        return answer.json()

    async def collect(self, order="o", key="k", amount=2500, **more):
        body = {"amount_minor": amount, "currency": "USD", "collector": "courier-1"} | more
        answer = await self.call("cod/confirm", order, key=key, **body)
        await self.rest()
        return answer

    async def buy(self, provider, order="o", **more):
        if provider == "cod":
            await self.create(order, **more)
            return await self.collect(order, order)
        reference = await self.open(provider, order, **more)
        await self.hear(*self.rig.sandbox.gateway(provider).pay(reference))
        if provider == "paypal":
            await self.confirm(reference, order)
        return reference

    async def hear(self, *webhooks):
        for webhook in webhooks:
            assert (await self.rig.post(webhook)).status_code in (200, 303)
        await self.rest()

    async def act(self, action, order="o", key=None, **body):
        answer = await post(self.rig, f"orders/{quote(order, safe='')}/{action}", key, **body)
        await self.rest()
        return answer

    async def sweep(self):
        await self.rig.sql(
            "UPDATE effects SET due_at = now() WHERE kind = 'sweep' AND due_at IS NOT NULL"
        )
        await self.rest()

    async def age(self, by):
        await self.rig.sql(
            """UPDATE order_payments SET created_at = created_at - %(by)s::interval,
                   collecting_since = collecting_since - %(by)s::interval""",
            by=by,
        )

    async def rest(self):
        await until(self.rig.is_quiet)

    async def order(self, order="o"):
        return (await self.rig.api.get(f"/v1/orders/{quote(order, safe='')}")).json()

    async def state(self, order="o"):
        """The order's status, then each payment's, then the number of finance rows."""
        found = await self.order(order)
        return found["status"], *(it["status"] for it in found["payments"]), len(found["finance"])

    async def outcomes(self, order="o"):
        return [entry["outcome"] for entry in (await self.order(order))["log"]]

    async def refunds(self, order="o"):
        return [it["status"] for it in (await self.order(order))["refunds"]]

    async def refunded(self, order="o"):
        return sum(it["refunded_minor"] for it in (await self.order(order))["payments"])


def usd(value):
    return {"currency_code": "USD", "value": value}
