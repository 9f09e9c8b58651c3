"""Erasing a person, in each flow: no table keeps the data, and no money moves because of it."""

import pytest

from ops.sandbox.droplet import row
from ops.sandbox.fluid import callback
from ops.sandbox.moola import Moola
from ops.sandbox.server import Fault
from ops.sandbox.webhooks import card, card_line, line, p2m, synced
from paystream.carts.fold import fold_order
from paystream.carts.links import keep_unlinked_orders
from paystream.effects.model import Decision
from paystream.errors import OperatorError, RefusedError
from paystream.operating.desk import Desk
from paystream.operating.erasing import erase
from paystream.operating.importing import import_moola_payments
from tests.support.billing import bill, charged, eligible_user, open_page, register
from tests.support.carts import booked
from tests.support.droplet import exported
from tests.support.events import event
from tests.support.judge import dispositions, found, judge, timeline
from tests.support.rig import DECISION, until
from tests.support.tables import holding
from tests.support.vending import Stand, sale
from tests.support.wallet import is_sound, money, new_wallet, post

PAT = ("Pat Example", "name:pat", "Sample Way", "Sampleton", "00000000-0000-4000-8000")
CART = p2m("c", card_line("A")), card("c", "A"), synced("c", 700100)


async def erased(rig, reference, decision=DECISION):
    return (await erase(rig.services, reference, decision)).removed


async def test_a_cart_is_erased_for_good_and_never_saved_again(rig):
    await rig.settle(*CART)
    order = fold_order("fluid-c", [event(synced(None, 700100, id="fluid-c"))])

    async def hear_the_order(session):
        await keep_unlinked_orders(session, [order])

    await rig.database.atomically(hear_the_order)
    before = await holding(rig, *PAT)
    assert before >= {"carts", "cart_references", "effects", "fluid_orders", "outbox"}
    preview = await erased(rig, "cart:c", None)
    assert await holding(rig, *PAT) == before

    assert await erased(rig, "cart:c", Decision("tester", "PAT EXAMPLE wrote in")) == preview

    assert await holding(rig, *PAT) == set()
    await rig.settle(*CART, p2m("c", card_line("A"), transaction_id="again"))
    await rig.database.atomically(hear_the_order)
    await import_moola_payments(
        rig.services, exported(row("c", "matched", card_line("A"))), DECISION
    )
    assert await holding(rig, *PAT) == set()
    assert (booked(rig), await judge(rig)) == ((["64.50"], True), [])
    assert (await found(rig, "Pat Example"), await found(rig, "64.50")) == ([], ["cart:c"])
    [moment] = (it for it in (await timeline(rig, "c"))["moments"] if it["actor"])
    assert (moment["what"], moment["detail"]) == ("cart:c: erased", "[erased] wrote in")
    assert await erased(rig, "cart:c") == {}


async def test_a_join_that_has_forgotten_the_erasure_is_told_again(rig):
    await rig.settle(*CART)
    await erased(rig, "c")
    await rig.sql("DELETE FROM outbox")

    await rig.receive(CART[0])

    assert [it.erased for it in await rig.outbox("moola.cart-fragments")] == [True]


async def test_it_is_refused_while_a_save_needs_the_data(rig):
    await rig.receive(*CART)
    with pytest.raises(RefusedError, match="bydesign:save:700100:A is waiting"):
        await erased(rig, "cart:c")
    rig.bydesign.faults = [Fault("save", status=400)]
    await rig.settle()
    with pytest.raises(RefusedError, match="is dead"):
        await erased(rig, "cart:c")
    [letter] = await rig.sql("SELECT id FROM dead_letters")
    desk = Desk(rig.services, DECISION)
    await desk.discard([letter["id"]])

    assert (await erased(rig, "cart:c"))["dead letters"] == 1

    assert await holding(rig, *PAT) == set()
    rig.bydesign.faults = []
    await desk.redrive([letter["id"]])
    await rig.settle()
    assert rig.saved == []


async def test_a_cart_that_is_paid_after_its_erasure_is_a_persons_to_save(rig):
    await rig.settle(CART[0])
    assert "not recorded" in (await erase(rig.services, "cart:c", DECISION)).notes[0]

    await rig.settle(*CART)

    assert rig.bydesign.calls == []
    await rig.decide("leave", about="its payer was erased")
    assert await dispositions(rig, "c") == ["finished"]


async def test_its_unusable_webhooks_go_too_once_nobody_needs_them(rig):
    await rig.settle(*CART, p2m("other", line("B"), from_account_name="Sam Other", client_uuid="u"))
    assert (await rig.post(p2m("c", line("B", "abc")))).status_code == 400
    await rig.post(p2m("c", transaction_type="p2b"))
    [letter] = (it["id"] for it in await judge(rig) if it["kind"] == "letter")
    with pytest.raises(RefusedError, match=f"dead letter {letter} is open"):
        await erased(rig, "cart:c")
    await Desk(rig.services, DECISION).discard([letter])
    anothers = {"from_account_name": "Sam Other", "client_uuid": "u", "transaction_id": "TX-c"}
    await rig.post(p2m("other", line("B", "abc"), **anothers))
    await judge(rig)

    await erased(rig, "cart:c")

    assert await holding(rig, *PAT) == set()
    assert await found(rig, "Sam Other") == ["cart:other"]


async def test_a_name_is_not_enough_to_erase_by_and_a_machine_is_nobody(rig):
    await rig.settle(*CART)
    with pytest.raises(OperatorError, match="name it as cart:c"):
        await erased(rig, "Pat Example")
    async with rig.runner():
        stand = Stand(rig)
        await stand.sell(await stand.machine())
    with pytest.raises(OperatorError, match="a machine cannot be erased"):
        await erased(rig, "machine:court4")
    assert await erased(rig, sale(1)) == {}


async def test_a_checkout_is_erased_and_its_buyer_gets_no_second_account(rig):
    moola = rig.sandbox[Moola]

    async def start(token, email="Pat@example.com"):
        request = callback(token, "64.50", cart={"email": email})
        return await rig.api.post(request.path, content=request.body, headers=request.headers({}))

    async with rig.runner():
        await start("c", "mistyped@example.com")
        await start("c")
        await rig.receive(*moola.pay("MO000001"))
        await until(rig.is_quiet)
        assert await found(rig, "PAT@example.com") == ["cart:c"]

        await erased(rig, "cart:c")

        assert await holding(rig, *PAT, "@example.com", '"Pat"') == set()
        assert await found(rig, "pat@example.com") == []
        await start("d")
        await erased(rig, "cart:d")
        assert "closed" in (await start("d")).json()["error_message"]
        assert await holding(rig, *PAT, "@example.com") == set()
    assert (len(moola.customers), len(moola.orders)) == (2, 3)


@pytest.mark.parametrize("provider", ["paypal", "mpesa"])
async def test_an_order_is_erased_and_can_still_be_refunded(rig, shop, provider):
    await shop.create(currency="KES" if provider == "mpesa" else "USD")
    if provider == "mpesa":
        await shop.call("mpesa/init", phone="0711 222 333")
        assert await found(rig, "+254 711 222333") == ["order:o"]
    await shop.buy(provider) if provider == "paypal" else await shop.rest()
    private = "pat@example.com", "700 000 001", "700000001", "711 222 333", "711222333"
    assert "orders" in await holding(rig, *private)

    await erased(rig, "order:o")

    if provider == "paypal":
        await shop.act("refunds", by="tester", reason="returned")
        assert await shop.refunded() == 2500
    assert (await shop.create(currency="KES" if provider == "mpesa" else "USD")).status_code == 200
    assert await holding(rig, *private) == set()
    assert not await rig.sql("SELECT FROM order_log WHERE payload IS NOT NULL")
    with pytest.raises(Exception, match="append-only"):
        await rig.sql("UPDATE order_log SET outcome = 'other'")


async def test_an_order_is_not_erased_before_its_receipt_is_sent(rig, shop):
    await Desk(rig.services, DECISION).set_paused("all", True)
    await rig.sql("INSERT INTO receivers (name, paused_at) VALUES ('receipt-email', now())")
    await shop.create()
    await shop.call("cod/confirm", key="k", amount_minor=2500, currency="USD", collector="c-1")
    await rig.relay()

    with pytest.raises(RefusedError, match="orders:receipt-"):
        await erased(rig, "order:o")


async def test_a_user_loses_their_cards_and_keeps_their_charges(rig):
    await register(rig, "m-2", metadata={"name": "Pat Example"})
    await eligible_user(rig)
    await bill(rig)
    wallet = await new_wallet(rig, owner="m-2")
    asked = {"wallet_id": wallet, "amount_minor": 100, "operation": "preauthorize"}
    funding = (await post(rig, "fundings", **asked)).json()["id"]
    await post(rig, f"payments/{funding}/confirm", instrument_id="cardcom-1", mode="async")
    await rig.settle()
    with pytest.raises(RefusedError, match="still needs the card"):
        await erased(rig, "user:m-2")
    await post(rig, f"payments/{funding}/reverse", mode="async")
    await rig.settle()

    for user in ("m-1", "m-2"):
        assert (await erased(rig, f"user:{user}"))["cards"] == 1

    assert await holding(rig, "Pat Example", '"last4":"') == set()
    assert not await rig.sql("SELECT FROM cards WHERE sealed <> '' OR last4 <> '' OR is_active")
    before = charged(rig)
    rig.replay()
    await bill(rig)
    await bill(rig, "2027-03")
    assert (charged(rig), await holding(rig, '"last4":"')) == (before, set())


async def test_a_user_is_not_erased_while_a_page_is_open_or_funder_has_not_heard(rig):
    await eligible_user(rig)
    await open_page(rig, "m-2")
    with pytest.raises(RefusedError, match="cardcom:verify:"):
        await erased(rig, "user:m-2")
    await rig.sql("DELETE FROM effects WHERE flow = 'funder'")

    with pytest.raises(RefusedError, match="FUNDER has yet to be told"):
        await erased(rig, "user:m-1")


async def test_a_payout_loses_its_address_once_it_has_gone_out(rig):
    wallet = await new_wallet(rig, 9000, currency="USD")
    asked = {"wallet_id": wallet, "amount_minor": 1000, "description": "to Pat Example"}
    payout = (await post(rig, "withdrawals", "k", **asked)).json()["id"]
    await post(rig, f"payments/{payout}/confirm", instrument_id="paypal-email-Pat@example.com")
    assert await found(rig, "pat@example.com") == [f"payment:{payout}"]
    with pytest.raises(RefusedError, match="still needs the data"):
        await erased(rig, f"payment:{payout}")
    await rig.settle()

    await erased(rig, f"wallet:{wallet}")

    assert await holding(rig, "Pat Example", "pat@example.com") == set()
    assert (await post(rig, "withdrawals", "k", **asked)).json()["id"] == payout
    assert (await money(rig, wallet), await is_sound(rig)) == ((8000, 8000), True)
