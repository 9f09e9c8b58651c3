"""Two scenes in which a caller waits for us: vending sales, and a Moola checkout."""

import asyncio

from ops.local.deployment import Deployment, eventually
from ops.sandbox.bydesign import ByDesign
from ops.sandbox.fluid import Fluid, callback
from ops.sandbox.gateway import path_of
from ops.sandbox.mercadopago import BALLBOX, RIVERSIDE, MercadoPago, order_in
from ops.sandbox.moola import Moola
from ops.terminal import heading, output, print_table

_SALES = (
    ("court4", BALLBOX, "1", "asked for its QR twice"),
    ("riverside1", RIVERSIDE, "2", "no webhook came, so the poll found the payment"),
    ("court4", BALLBOX, "3", "the machine jammed, and said so twice"),
)


def vending(running: Deployment) -> dict[str, bool]:
    heading("Vending")
    mercadopago = running.sandbox[MercadoPago]
    machines = {name: running.machine(name, owner) for name, owner, *_ in _SALES}

    async def sell(name: str, trade: str) -> str:
        machine = machines[name]
        await machine.ask_for_qr(trade)
        order_id = order_in((await machine.ask_for_qr(trade))["CodeUrl"])
        notices = mercadopago.pay(order_id)
        running.send(*(notices if name == "court4" else ()))
        await asyncio.wait_for(machine.serve(trade, jams=trade == "3"), 60)
        await machine.report(trade, int(trade == "3"))
        return order_id

    orders = [mercadopago.orders[asyncio.run(sell(name, trade))] for name, _, trade, _ in _SALES]
    eventually(lambda: orders[2]["status"] == "refunded", what="the refund")
    print_table(
        {"machine": name, "collected by": order["owner"], "order": order["status"], "story": story}
        for (name, _, _, story), order in zip(_SALES, orders, strict=True)
    )
    return {
        "each sale has one order, in its owner's account": [
            order["owner"] for order in mercadopago.orders.values()
        ]
        == [owner for _, owner, *_ in _SALES],
        "the jammed sale was refunded once": len(mercadopago.calls_to("refund")) == 1,
    }


def checkout(running: Deployment) -> dict[str, bool]:
    heading("Moola checkout")
    moola, fluid, token = running.sandbox[Moola], running.sandbox[Fluid], "cart-f"
    reference = running.call_back(callback(token))["redirect_url"].split("/")[-2]
    output.print(f"  Fluid's callback onboarded a new payer, and opened Moola order {reference}")
    back = (
        running.url_of("api") + path_of(moola.orders[reference]["redirectUrl"]) + "&status=SUCCESS"
    )
    was_kept_waiting = running.http.get(back).status_code == 200 and not fluid.payments
    output.print("  The browser came back before Moola's webhook, and was asked to wait")
    running.send(*moola.pay(reference) * 2)
    page = eventually(lambda: running.http.get(back).headers.get("location"), what="Fluid's order")
    output.print(f"  The webhook came, twice; the browser moved on to Fluid's {path_of(page)}")
    running.send(*fluid.sync(token))
    order = eventually(lambda: running.cart(token).get("bydesign_order_id"), what="the order id")
    eventually(lambda: order in running.sandbox[ByDesign].posted, what="the Post")
    output.print(f"  ByDesign order {order} was saved and posted")
    return {
        "the browser's word alone made no order": was_kept_waiting,
        "the cart has one Fluid payment and one order": list(fluid.payments.values()) == [token]
        and len(fluid.orders) == 1,
    }
