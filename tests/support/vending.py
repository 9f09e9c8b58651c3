"""Machines and their buyers, as a test plays them."""

from ops.sandbox.machine import Machine
from ops.sandbox.mercadopago import BALLBOX, MercadoPago, order_in, owned_by
from tests.support.rig import until


class Stand:
    """The runners must be running."""

    def __init__(self, rig):
        self.rig = rig
        self.mp = rig.sandbox[MercadoPago]

    async def put(self, name="court4", owner=BALLBOX, **more):
        return await self.rig.api.put(f"/v1/machines/{name}", json=owned_by(owner) | more)

    async def machine(self, name="court4", owner=BALLBOX, **more):
        made = (await self.put(name, owner, **more)).raise_for_status()
        return Machine(name, made.json()["tcn_url"], self.post)

    async def post(self, path, body):
        answer = await self.rig.api.post(path, content=body, headers={"Authorization": ""})
        assert answer.status_code == 200
        return answer.json()

    async def open(self, machine, trade=1, **more):
        """Returns the order's id."""
        return order_in((await machine.ask_for_qr(trade, **more))["CodeUrl"])

    async def sell(self, machine, trade=1):
        order_id = await self.open(machine, trade)
        await self.hear(*self.mp.pay(order_id))
        return order_id

    async def hear(self, *notices):
        for notice in notices:
            assert (await self.rig.post(notice)).status_code == 200
        await until(self.rig.is_quiet)

    async def hurry(self, kind):
        """Let a timer run out."""
        sql = "UPDATE effects SET due_at = now() WHERE kind = %(kind)s AND state = 'waiting'"
        await self.rig.sql(sql, kind=kind)
        await until(self.rig.is_quiet)

    async def sale(self, trade=1, machine="court4"):
        return await self.rig.services.vending.find(
            "reference", f"payment-vm_{machine}-txn_{trade}"
        )

    async def sessions(self):
        rows = await self.rig.sql("SELECT * FROM payment_sessions ORDER BY approved_at")
        return [(row["owner_key"], row["status"], row["refunded_minor"]) for row in rows]

    async def events(self):
        return [(it.kind, it.amount_minor) for it in await self.rig.outbox("payments.events")]


def sale(trade):
    """As `paystream show` takes it."""
    return f"sale:payment-vm_court4-txn_{trade}"


def refund_part(mp, order_id, amount):
    """From the dashboard. Returns the notice."""
    refunds = mp.orders[order_id]["transactions"].setdefault("refunds", [])
    refunds.append({"id": f"REF{len(refunds)}", "amount": amount, "status": "processed"})
    return mp.notice(order_id, "refunded")
