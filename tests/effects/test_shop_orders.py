"""Orders, stock, and what follows a payment."""

import asyncio
import re
import sys
from pathlib import Path

import pytest
from standardwebhooks import Webhook as StandardWebhook
from standardwebhooks import WebhookVerificationError

from ops.local.process import free_port
from ops.sandbox import shop as listeners
from ops.sandbox.mail import Mail
from ops.sandbox.server import Answer, Fault, Provider
from ops.sandbox.webhooks import Webhook
from tests.support.rig import Rig, until
from tests.support.shop import Shop
from tests.support.wallet import is_sound, money, new_wallet

MUGS = [{"sku": "mug", "quantity": 2, "vendor": "potter"}]


async def stock(rig, on_hand=None):
    if on_hand is not None:
        await rig.api.put("/v1/stock/mug", json={"on_hand": on_hand})
    level = (await rig.api.get("/v1/stock/mug")).json()
    return level["on_hand"], level["reserved"]


async def test_an_order_reserves_once_and_never_more_than_there_is(shop, rig):
    await stock(rig, 5)
    answers = await asyncio.gather(*(shop.create(order, items=MUGS) for order in "aa"))
    assert sorted(it.status_code for it in answers) == [200, 201]
    answers = await asyncio.gather(*(shop.create(order, items=MUGS) for order in "bcd"))
    assert sum(it.is_success for it in answers) == 1
    assert "other details" in (await shop.create("a", total_minor=1)).json()["error"]
    assert await stock(rig) == (5, 4)
    await shop.act("release", "a")
    await shop.collect("a")
    assert await stock(rig) == (3, 2)


async def test_each_listener_runs_once_whatever_is_replayed(rig):
    rig.set(SHOP_COMMISSION_PERCENT="12.5")
    await stock(rig, 9)
    async with rig.runner():
        shop = Shop(rig)
        await shop.create("abandoned", items=MUGS, cart_id="cart")
        await shop.buy("pesapal", items=MUGS, cart_id="cart")
        rig.replay()
        await shop.rest()
    order = await shop.order()
    assert order["paid_at"] and order["waiting_for"] == []
    assert [len(order[it]) for it in ("finance", "stock_movements", "cleared_carts")] == [1, 1, 1]
    assert order["payouts"] == [{"vendor": "potter", "payout_minor": 2187, "commission_minor": 313}]
    assert await stock(rig) == (7, 0)
    [mail], [message] = rig.sandbox[Mail].inbox, rig.sandbox[listeners.Messages].state()
    assert mail["to"] == "pat@example.com"
    assert "25.00 USD" in mail["text"] and "25.00 USD" in message["text"]


async def test_a_listener_fails_alone(shop, rig):
    mail = rig.sandbox[Mail]
    rig.sandbox.run(mail.stop())
    rig.sandbox[listeners.Messages].faults = [Fault(status=400)]
    await shop.create()
    await shop.call("cod/confirm", key="k", amount_minor=2500, currency="USD", collector="c")
    await rig.relay()
    [dead] = await until(lambda: rig.effects("dead"))
    assert dead["receiver"] == "receipt-message"
    await until(lambda: rig.sql("TABLE order_finance"))
    rig.sandbox.run(mail.start())
    await until(lambda: mail.inbox)


async def test_the_shops_webhooks_pass_the_standard_library(shop, rig):
    endpoint = rig.sandbox[listeners.Shop]
    endpoint.faults = [Fault(times=1, lose_reply=True)]
    await shop.buy("cod")
    await shop.act("refunds")
    verifier, calls = StandardWebhook(rig.values["SHOP_WEBHOOK_SECRET"]), endpoint.calls_to("hear")
    types = [verifier.verify(it.body, it.headers)["type"] for it in calls]
    assert types == ["order.payment_completed", "order.payment_completed", "order.refunded"]
    assert len({it.headers["webhook-id"] for it in calls}) == 2
    with pytest.raises(WebhookVerificationError):
        verifier.verify(calls[0].body + " ", calls[0].headers)


@pytest.mark.parametrize("provider", ["paypal", "mpesa", "pesapal", "lemonsqueezy", "cod"])
async def test_any_gateway_tops_up_a_wallet(shop, rig, provider):
    wallet = await new_wallet(rig, currency="KES" if provider == "mpesa" else "USD")
    await shop.buy(provider, wallet_id=wallet)
    assert await money(rig, wallet) == (2500, 2500)
    if provider in ("paypal", "lemonsqueezy", "cod"):
        for _ in range(2):
            await shop.act("refunds", amount_minor=1000)
        assert "only 500" in (await shop.act("refunds", amount_minor=1000)).json()["error"]
        assert await money(rig, wallet) == (500, 500)
    assert await is_sound(rig)


async def test_the_landing_pages_change_nothing_and_the_log_cannot_be_changed(shop, rig):
    await shop.open("paypal")
    before = await shop.order()
    for page in ("success", "failed"):
        answer = await rig.api.get(f"/{page}?order=o&provider=<b>", headers={"Authorization": ""})
        assert answer.status_code == 200 and "<b>" not in answer.text
    assert await shop.order() == before
    with pytest.raises(Exception, match="append-only"):
        await rig.sql("DELETE FROM order_log")


class Acme(Provider):
    routes = (("POST", "/payments", "open"), ("GET", "/payments/A1", "read"))

    def open(self, request):
        self.payment = request.json() | {"id": "A1", "page": "https://acme.example/A1"}
        return Answer(200, self.payment)

    def read(self, request):
        return Answer(200, self.payment | {"state": "paid"})


async def test_the_guides_gateway_works_as_written(rig, tmp_path, monkeypatch):
    guide = Path(__file__).parents[2] / "docs" / "adding-a-gateway.md"
    (tmp_path / "acme.py").write_text(re.search("```python\n(.*?)```", guide.read_text(), re.S)[1])
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "acme", raising=False)
    acme = Acme(free_port())
    monkeypatch.setenv("ACME_API_URL", acme.url)
    monkeypatch.setenv("ACME_WEBHOOK_SECRET", "s3cret")
    await acme.start()
    added = Rig(rig.values | {"SHOP_EXTRA_GATEWAYS": "acme:Acme"}, rig.sandbox)
    async with added.services, added.runner():
        shop = Shop(added)
        await shop.create()
        assert (await shop.call("acme/init")).json()["redirect_url"] == "https://acme.example/A1"
        notice = Webhook("/a2/commerce/payment/acme/webhook?secret=s3cret", b'{"payment": "A1"}')
        await shop.hear(notice, notice)
        assert await shop.state() == ("paid", "completed", 1)
    await acme.stop()


async def test_an_outcome_that_can_never_be_stored_holds_up_no_other(shop, rig):
    await rig.sql("CREATE UNIQUE INDEX ON order_payments (amount_minor) WHERE is_verified")
    await shop.buy("lemonsqueezy", "first")
    lemon = rig.sandbox.gateway("lemonsqueezy")
    await rig.post(lemon.pay(await shop.open("lemonsqueezy", "collides"))[0])
    await until(lambda: len(lemon.calls_to("read")) > 1)
    await rig.post(lemon.pay(await shop.open("lemonsqueezy", total_minor=100))[0])
    await until(lambda: rig.sql("SELECT FROM orders WHERE id = 'o' AND status = 'paid'"))
