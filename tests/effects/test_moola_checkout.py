"""From Fluid's callback to Fluid's order, on PostgreSQL and the sandbox."""

import asyncio

import pytest

from ops.sandbox.fluid import Fluid, callback
from ops.sandbox.moola import Moola
from ops.sandbox.server import Fault
from ops.sandbox.webhooks import ADDRESS, card, card_line, line, p2m, synced
from paystream.errors import OperatorError
from tests.support.carts import hear_early
from tests.support.rig import until

BACK = "/checkout/success/c/payment_account/17"


class Store:
    def __init__(self, rig):
        self.rig = rig
        self.moola, self.fluid = rig.sandbox[Moola], rig.sandbox[Fluid]

    async def post(self, request, **headers):
        headers = request.headers({}) | {"Authorization": ""} | headers
        return await self.rig.api.post(request.path, content=request.body, headers=headers)

    async def start(self, token="c", total="64.50", **more):
        answer = await self.post(callback(token, total, **more))
        assert answer.status_code == 200
        return answer.json()

    async def hear(self, *webhooks):
        await self.rig.receive(*webhooks)
        await until(self.rig.is_quiet)

    async def visit(self, path=BACK + "?status=SUCCESS"):
        return await self.rig.api.get(path, headers={"Authorization": ""})

    async def cart(self):
        return (await self.rig.api.get("/v1/carts/c")).json()

    @property
    def made(self):
        """Fluid's payments and orders."""
        return len(self.fluid.payments), len(self.fluid.orders)

    @property
    def payers(self):
        return [len(it.customers) for it in (self.rig.bydesign, self.fluid, self.moola)]


@pytest.fixture
async def store(rig):
    async with rig.runner():
        yield Store(rig)


async def test_a_new_payer_is_onboarded_once_and_the_order_has_moolas_fields(store):
    store.fluid.customers.append({"email": "xpat@example.com", "external_id": "1"})
    address = {
        "first_name": "Pat",
        "last_name": "Ex",
        "postal_code": "V9R 5G1",
        "country_code": "ca",
    }
    cart = {
        "email": "pat@example.com",
        "shipping_total": 5,
        "recurring": "true",
        "ship_to": address,
    }
    more = {"cart": cart, "attribution": {"external_id": 77}}
    answers = await asyncio.gather(*(store.start(token, **more) for token in "ccd"))
    assert answers[0] == answers[1] == {"redirect_url": answers[0]["redirect_url"]}
    assert (store.payers, len(store.moola.orders)) == ([1, 2, 1], 2)

    [in_bydesign], [in_moola] = store.rig.bydesign.customers, store.moola.customers
    assert (in_bydesign["RepDID"], in_bydesign["BillingCountry"]) == ("77", "CANADA")
    assert in_bydesign["Password"] not in str(await store.rig.sql("TABLE effects"))
    assert (store.fluid.customers[1]["external_id"], in_moola["external_id"]) == ("5001", "C5001")
    order = store.moola.orders[answers[0]["redirect_url"].split("/")[-2]]
    assert len(order.pop("orderTime")) == 10
    assert order.pop("shippingInformation")["recipientName"] == "Pat Ex"
    assert order == {
        "invoiceNumber": "NULF-CT:c",
        "totalAmount": "64.50",
        "salesTax": "4.50",
        "exciseTax": "5.00",
        "currency": "USD",
        "language": "en",
        "externalId": "C5001",
        "loginUuid": "wallet-1",
        "redirectUrl": f"https://paystream.example{BACK}",
        "cancelUrl": f"{store.fluid.url}/checkouts/c",
        "tipAllowed": False,
        "autoshipRequired": True,
        "productDetails": [
            {"productId": "G", "description": "Gel", "quantity": "2", "unitPrice": "30.00"}
        ],
    }


async def test_a_known_representative_and_another_payer(store):
    await store.start(user_company={"external_id": 8})
    assert (store.payers, store.moola.customers[0]["external_id"]) == ([0, 0, 1], "R8")
    buyer = {"customer": {"external_id": "9"}}
    for payer, expected in (("R404", "Payer account not found"), ("R8", None)):
        metadata = {"payer_wallet_uuid": "wallet-1", "external_id": payer}
        answer = await store.start("d", cart={"metadata": metadata}, **buyer)
        assert answer.get("error_message") == expected
    assert (store.payers, store.moola.orders["MO000002"]["externalId"]) == ([0, 0, 1], "R8")
    assert "exciseTax" not in store.moola.orders["MO000002"]


async def test_only_fluid_can_call_back(store):
    request = callback("c")
    for header in ("X-Fluid-Callback-Token", "X-Fluid-Signature", "X-Fluid-Timestamp"):
        assert (await store.post(request, **{header: "1"})).status_code == 401
    assert store.moola.calls == []


async def test_every_failure_is_a_200_with_a_message_and_can_be_tried_again(store):
    async def message(**more):
        answer = await store.start(**more)
        assert answer["redirect_url"] is None
        return answer["error_message"]

    assert "cart.amount_total: the amount is not" in await message(total="abc")
    assert "cannot be part of an address" in await message(token="../c")
    store.moola.faults = [Fault("find", status=500, body={"status": 0}, times=1)]
    assert ("try again" in await message(), store.payers) == (True, [0, 0, 0])
    assert await message(cart={"ship_to": {}}) == "FirstName is required"
    assert await message(cart={"currency_code": "EUR"}) == "A product and a name are required for …"
    store.moola.faults = [Fault("order", status=200, body={"status": 0, "error": {}}, times=1)]
    assert await message() == "Moola answered 200"
    assert ((await store.start())["redirect_url"] is not None, store.payers) == (True, [1, 1, 1])


async def test_lost_answers_make_no_second_payer(store):
    store.fluid.faults = [Fault("add_customer", lose_reply=True)]
    store.moola.faults = [Fault(route, lose_reply=True, times=1) for route in ("onboard", "order")]
    assert (await store.start())["redirect_url"].endswith("MO000002/pay")
    store.rig.bydesign.faults = [Fault("customer", lose_reply=True)]
    assert [(await store.start("d"))["redirect_url"] for _ in range(2)] == [None, None]
    assert store.payers == [2, 1, 1]
    [unknown] = await store.rig.effects("unknown")
    await store.rig.resolve(unknown["key"], True, "5002")
    assert ((await store.start("d"))["redirect_url"] is not None, store.payers) == (True, [2, 2, 2])


async def test_a_success_address_typed_or_reloaded_makes_no_order_and_one_payment(store):
    assert (await store.visit()).status_code == 404
    await store.start()
    for spelling in (BACK + "?status=SUCCESS", BACK + "&status=SUCCESS"):
        page = await store.visit(spelling)
        assert (page.status_code, 'http-equiv="refresh"' in page.text) == (200, True)
    for other in (BACK, BACK + "&status=FAILED"):
        assert (await store.visit(other)).headers["location"] == f"{store.fluid.url}/checkouts/c"
    await store.hear()
    assert (store.made, (await store.cart())["checkout"]) == ((0, 0), "unpaid")

    await store.hear(*store.moola.pay("MO000001") * 2)  # with no browser there
    assert store.made == (1, 1)
    pages = await asyncio.gather(*(store.visit(BACK + "9&status=success") for _ in range(3)))
    assert {page.headers["location"] for page in pages} == {
        store.fluid.orders[0]["order_confirmation_url"]
    }
    assert store.fluid.calls_to("payment")[0].target.endswith("/17")
    [response] = await store.rig.outbox("fluid.external-id")
    assert (response.source, response.cart_token) == ("CHECKOUT", "c")

    assert (await store.start())["redirect_url"].endswith(f"{BACK}?status=SUCCESS")
    await store.hear(*store.fluid.sync("c"))
    assert (store.made, len(store.moola.orders), len(store.rig.bydesign.posted)) == ((1, 1), 1, 1)


async def test_only_a_whole_payment_counts(store):
    await store.start(total="10")
    await store.start(total="100")
    euros = line("E", "100") | {"currency": "EUR"}
    unpaid = line("P", "90", "Pending"), line("D", "90", "Declined")
    await store.hear(*store.moola.pay("MO000001"), p2m("c", euros, *unpaid))
    assert store.made == (0, 0)
    assert "a payment of 90.00 USD" in (await store.cart())["waiting_for"][0]
    await store.hear(p2m("c", line("P", "90"), kyc="REVIEW"))
    assert (store.made, "being reviewed" in (await store.visit()).text) == ((0, 0), True)
    await store.hear(p2m("c"))
    assert (store.made, "; E: no amount" in await reasons(store)) == ((1, 1), True)
    await store.rig.decide("noted")
    await store.hear(*store.moola.pay("MO000002"))
    assert "Moola took 200.00" in await reasons(store)


async def test_lost_answers_from_fluid_are_never_resent(store):
    await store.start()
    store.fluid.faults = [Fault(route, lose_reply=True) for route in ("payment", "checkout")]
    await store.hear(*store.moola.pay("MO000001"))
    assert store.made == (1, 0)
    assert any("effects resolve" in it for it in (await store.cart())["waiting_for"])
    await store.rig.resolve("fluid:payment:c", True, "payment-1")
    await store.hear()
    assert (store.made, len(await store.rig.effects("unknown"))) == ((1, 1), 1)
    await store.hear(*store.fluid.sync("c"))
    assert (store.made, await store.rig.effects("unknown")) == ((1, 1), [])
    assert "is complete" in (await store.visit()).text


async def test_a_refusal_by_fluid_ends_as_a_dead_letter(store):
    await store.start()
    store.fluid.faults = [Fault("checkout", status=422)]
    await store.hear(*store.moola.pay("MO000001"))
    [letter] = await store.rig.outbox("checkout.dlq")
    assert (letter.effect_key, store.made) == ("fluid:checkout:c", (1, 0))


async def reasons(store):
    return " ".join(it["reason"] for it in await store.rig.reviews())


@pytest.mark.parametrize("route", ["payment", "checkout"])
async def test_a_cart_that_grows_before_its_order_is_not_checked_out(store, route):
    await store.start(total="10")
    store.fluid.faults = [Fault(route, status=422)]
    await store.hear(*store.moola.pay("MO000001"))
    store.fluid.faults = []
    assert "SUCCESS" not in (await store.start(total="100"))["redirect_url"]
    assert (await store.rig.effects("waiting", "dead"), store.fluid.orders) == ([], [])
    assert "is for 100.00 USD" in await reasons(store)
    assert "SUCCESS" in (await store.start(total="10"))["redirect_url"]
    await store.hear()
    assert (store.made, await reasons(store)) == ((1, 1), "")


@pytest.mark.parametrize(
    ("cart", "said"),
    [
        ({"amount_total": 10.01}, "grew to 10.01 USD; Moola took 10.00"),
        ({"amount_total": 10, "currency_code": "eur"}, "no longer in USD"),
        ({}, "cannot read the total"),
    ],
)
async def test_a_cart_that_changes_in_fluid_with_no_callback_is_not_checked_out(store, cart, said):
    await store.start(total="10")
    store.fluid.carts["c"] = cart
    await store.hear(*store.moola.pay("MO000001"))
    [letter] = await store.rig.outbox("checkout.dlq")
    assert (said in letter.reason, store.made) == (True, (0, 0))


async def test_a_lost_reading_of_the_cart_is_tried_again_and_leaves_no_unknown(store):
    await store.start(total="10")
    store.fluid.carts["c"] = {"amount_total": "10.0", "currency_code": "USD"}
    store.fluid.faults = [Fault("cart", lose_reply=True, times=1)]
    await store.hear(*store.moola.pay("MO000001"))
    assert (store.made, len(store.fluid.calls_to("cart"))) == ((1, 1), 3)


async def test_a_cart_that_grows_during_its_checkout_call_is_shown_and_not_charged_again(store):
    await store.start(total="10")
    store.fluid.faults = [Fault("checkout", lose_reply=True)]
    await store.hear(*store.moola.pay("MO000001"))
    assert "SUCCESS" in (await store.start(total="100"))["redirect_url"]
    await store.hear(*store.fluid.sync("c"))
    assert "is for 100.00 USD" in await reasons(store)


@pytest.mark.parametrize("change", [{"amount": "10"}, {"currency": "EUR"}, {"amount": None}])
async def test_money_that_makes_no_order_is_shown_until_the_rest_comes(store, change):
    await store.start()
    await store.hear(p2m("c", line("A", "64.50") | change))
    assert (store.made, "is for 64.50 USD" in await reasons(store)) == ((0, 0), True)
    await store.hear(p2m("c", line("B", "54.50" if change.get("amount") else "64.50")))
    assert store.made == (1, 1)
    assert bool(await reasons(store)) == (change != {"amount": "10"})  # A is still not counted


async def test_a_payment_with_kyc_declined_is_shown(store):
    await store.start()
    await store.hear(p2m("c", line("A", "64.50"), kyc="DECLINE"))
    assert (store.made, "KYC is DECLINE" in await reasons(store)) == ((0, 0), True)
    await store.hear(p2m("c"))
    assert (store.made, await reasons(store)) == ((1, 1), "")


async def test_a_payment_for_a_cart_that_was_bought_another_way_is_shown(store):
    await store.start()
    await store.hear(synced("c", 700100))
    assert await reasons(store) == ""
    await store.hear(*store.moola.pay("MO000001"))
    assert (store.made, "paid twice" in await reasons(store)) == ((0, 0), True)


async def test_a_line_without_currency_pays_for_no_cart_that_had_two(store):
    await store.start()
    await store.start(cart={"currency_code": "MXN"})
    await store.start()
    await store.hear(p2m("c", line("A", "64.50") | {"currency": None}))
    assert (store.made, "is for 64.50 USD" in await reasons(store)) == ((0, 0), True)


async def test_a_customers_id_is_never_taken_for_a_representatives(store):
    store.moola.customers.append({"external_id": "R5001", "uuid": "a-strangers-wallet"})
    await store.start(user_company={"id": 3, "external_id": None})
    order = store.moola.orders["MO000001"]
    assert (order["externalId"], order["loginUuid"]) == ("C5001", "wallet-2")


async def test_a_refused_payer_can_try_again_with_another_email_address(store):
    buyer = {"customer": {"external_id": 9}}
    store.moola.faults = [Fault("onboard", status=200, body={"status": 0}, times=1)]
    assert (await store.start(**buyer))["redirect_url"] is None
    assert (await store.start(cart={"email": "new@example.com"}, **buyer))["redirect_url"]
    assert [it["email"] for it in store.moola.customers] == ["new@example.com"]


async def test_a_customer_cannot_be_resolved_in_a_way_that_locks_the_buyer_out(store):
    store.rig.bydesign.faults = [Fault("customer", lose_reply=True)]
    await store.start()
    [unknown] = await store.rig.effects("unknown")
    with pytest.raises(OperatorError, match="--result"):
        await store.rig.resolve(unknown["key"], True)
    await store.rig.resolve(unknown["key"], True, "5001")
    assert (await store.start())["redirect_url"]


@pytest.mark.parametrize("value", ["a\0b", "x" * 600, 10**40, 1.5, True, [1], {"a": 1}, None])
async def test_an_odd_value_in_any_field_is_answered_with_200(store, value):
    for name in ("cart_token", "email", "currency_code", "tax_total", "ship_to", "items"):
        await store.start(cart={name: value})
    for name in ("payment_account_id", "customer", "user_company", "attribution"):
        await store.start(**{name: value})
    for path in ("/checkout/success/%00/payment_account/%00&status=SUCCESS", BACK + "&%ff=%00"):
        assert (await store.visit(path)).status_code in (302, 404)


async def test_a_cart_that_grew_asks_only_for_the_rest(store):
    await store.start(total="40.00")
    await store.rig.receive(p2m("c", line("A", "40.00"), kyc="REVIEW"))
    await store.start(total="100.00")
    order = store.moola.calls_to("order")[-1].json()
    assert (order["totalAmount"], order["productDetails"][0]["unitPrice"]) == ("60.00", "60.00")
    await store.hear(p2m("c", line("B", "60.00")))
    assert (store.made, await store.rig.reviews()) == ((1, 1), [])


async def test_a_pending_payment_gets_no_second_page(store):
    await store.start()
    await store.hear(p2m("c", line("A", status="Pending")))
    assert "still pending" in (await store.start())["error_message"]
    await store.hear(p2m("c", line("A", status="Declined")))
    assert (await store.start())["redirect_url"]


async def test_a_line_that_was_taken_back_makes_no_order_until_a_person_says_paid(store):
    await store.start()
    await store.hear(p2m("c", line("A"), kyc="REVIEW"), p2m("c", line("A", status="Failed")))
    assert (store.made, (await store.cart())["checkout"]) == ((0, 0), "under_review")
    await store.rig.decide("paid")
    await store.hear()
    assert store.made == (1, 1)


async def test_the_checkouts_total_and_currency_hold_where_fluids_order_has_none(store):
    await store.start(total="200000", cart={"currency_code": "KRW", "tax_total": "0"})
    bare = line("A", "150000.00") | {"currency": None}
    await store.hear(p2m("c", bare), synced("c", 700100))
    [event] = await store.rig.outbox("payments.events")
    assert (event.amount_minor, event.currency, len(store.rig.saved)) == (150000, "KRW", 1)
    assert not store.rig.bydesign.posted


@pytest.mark.parametrize(("word", "orders"), [("Processing", 1), ("Cancelled", 2)])
async def test_a_word_that_we_do_not_know_frees_the_buyer_only_if_it_says_no(store, word, orders):
    await store.start()
    await store.hear(p2m("c", line("A", status="Pending")), p2m("c", line("A", status=word)))
    await store.rig.sql("UPDATE effects SET updated_at = now() - interval '11 min'")
    await store.start()
    assert len(store.moola.orders) == orders


@pytest.mark.parametrize(
    "uncounted",
    [line("A", None), line("A", None, "Pending"), line("A") | {"currency": "EUR"}],
)
async def test_money_that_cannot_be_counted_is_not_asked_for_again(store, uncounted):
    await store.start()
    await store.hear(p2m("c", uncounted))
    assert (await store.start())["redirect_url"] is None
    await store.rig.decide("failed", about="wants to pay")
    assert (await store.start())["redirect_url"]


@pytest.mark.parametrize(
    "cart",
    [
        {"ship_to": ADDRESS | {"first_name": "Pat", "last_name": "Ex", "address2": {"unit": 4}}},
        {"language_iso": {"code": "en"}},
        {"items": [{"product_title": "Gel", "quantity": 3, "price": "19.995"}]},
    ],
)
async def test_an_unreadable_side_matter_keeps_nobody_from_paying(store, cart):
    assert (await store.start(customer={"external_id": "9"}, cart=cart))["redirect_url"]
    [order] = store.moola.calls_to("order")
    assert order.json()["totalAmount"] == "64.50"


async def test_a_cards_kyc_decline_stops_the_fluid_order_ahead_of_the_join(store):
    await store.start()
    await hear_early(store.rig, card("c", "A", kycStatus="DECLINE"))
    await store.hear(p2m("c", card_line("A"), kyc=None))
    assert store.made == (0, 0)


async def test_a_refund_webhook_keeps_the_fluid_order_back_until_it_is_called_harmless(store):
    await store.start()
    await store.rig.post(p2m("c", line("R"), transaction_type="refund"))
    await store.hear(p2m("c", line("A")))
    assert store.made == (0, 0)
    await store.rig.decide("harmless")
    await store.hear()
    assert store.made == (1, 1)


async def test_a_proxys_404_does_not_pass_for_a_cart_that_is_gone(store):
    await store.start()
    store.fluid.faults = [Fault("cart", status=404, body="<html>Not Found</html>")]
    await store.rig.receive(p2m("c", line("A")))
    await until(lambda: store.rig.sql("SELECT FROM effects WHERE reason LIKE '%not Fluid%'"))
    assert store.made == (0, 0)
