"""Finding a payment by what a caller can tell."""

from ops.sandbox.webhooks import line, p2m, synced
from paystream.carts.store import file_older_carts
from tests.support.billing import bill, eligible_user
from tests.support.judge import found
from tests.support.vending import Stand, sale
from tests.support.wallet import new_wallet, post


async def test_a_cart_is_found_by_a_name_an_amount_or_bydesigns_payment_id(rig):
    lines = line("A", "1200.00"), line("B", "34.50")
    await rig.settle(p2m("c", *lines, from_account_name="José O'Neil-Díaz"), synced("c", 700100))
    await rig.receive(p2m("newer", line("C", "34.50"), from_account_name="Jose Other 2nd"))
    assert await found(rig, "other 2ND") == ["cart:newer"]

    for text in (
        "jose oneil diaz",
        "Díaz, José",
        "O\u2019Neil",
        "pat example",
        "31002",
        "1,234.50",
    ):
        assert await found(rig, text) == ["cart:c"], text
    for text in ("JOSE", "34.5", "$34,50", "usd 34.50"):
        assert await found(rig, text) == ["cart:newer", "cart:c"], text
    for text in ("jose nobody", "34.50 EUR", "3450", "name:", "%", "'"):
        assert await found(rig, text) == [], text


async def test_a_cart_that_an_older_release_stored_is_filed_in_time(rig):
    await rig.receive(p2m("c", line("A")))
    await rig.sql("DELETE FROM cart_references; UPDATE carts SET is_filed = false")

    await rig.database.atomically(file_older_carts)

    assert await found(rig, "Pat Example") == await found(rig, "64.50") == ["cart:c"]


async def test_every_flow_is_found_by_its_amount_and_an_order_by_its_contact(rig, shop):
    await shop.create()
    await shop.create("25", total_minor=100, contact={})
    stand = Stand(rig)
    await stand.sell(await stand.machine())
    await eligible_user(rig)
    await bill(rig)
    wallet = await new_wallet(rig)
    funding = (await post(rig, "fundings", wallet_id=wallet, amount_minor=777)).json()["id"]
    await post(rig, f"payments/{funding}/confirm", instrument_id="cardcom-1")

    for text in ("Pat <PAT@example.com>", "+254700000001", "(0700) 000-001", "amount:25", "25.00"):
        assert await found(rig, text) == ["order:o"], text
    assert await found(rig, "25") == ["order:25"]
    assert await found(rig, "7.77 ILS") == [f"payment:{funding}"]
    assert await found(rig, "64.90") == ["user:m-1"]
    assert await found(rig, f"{(await stand.sale()).amount_minor / 100:.2f} ARS") == [sale(1)]
