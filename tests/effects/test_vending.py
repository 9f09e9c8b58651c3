"""Sales from a machine's request to its dispense result, on PostgreSQL and the sandbox."""

import asyncio
import json
from io import BytesIO

import pytest
import zxingcpp
from PIL import Image

from ops.sandbox.mercadopago import (
    ACCOUNTS,
    BALLBOX,
    HILLTOP,
    RIVERSIDE,
    MercadoPago,
    order_in,
    owned_by,
    signed,
)
from ops.sandbox.server import Fault
from paystream.errors import UnusableError
from paystream.operating.stories import find_story
from paystream.providers.mercadopago.owners import Owners
from paystream.vending.machines import register
from tests.support.rig import DECISION, until
from tests.support.vending import Stand, refund_part

ORDERS = "/api/integrations/payments/orders"
PRICE = 435000


@pytest.fixture
async def stand(rig):
    # No poll runs unless a test hurries it, so each test shows which path found the payment.
    rig.set(VENDING_POLL_SECONDS=600, VENDING_RESULT_SECONDS=600)
    rig.sandbox[MercadoPago].needs_uuids = True
    async with rig.runner():
        yield Stand(rig)


@pytest.mark.parametrize("owner", [BALLBOX, RIVERSIDE])
async def test_a_sale_in_each_owner_mode(stand, owner):
    machine = await stand.machine(owner=owner)
    reply = await machine.ask_for_qr("20260309140211000", "19.99")
    assert reply == {
        "Status": "0",
        "Err": "ok",
        "TradeNo": "20260309140211000",
        "CodeUrl": reply["CodeUrl"],
    }
    [create] = stand.mp.calls_to("create")
    assert create.headers["authorization"] == f"Bearer {ACCOUNTS[owner].access_token}"
    assert create.json() == {
        "type": "qr",
        "external_reference": "payment-vm_court4-txn_20260309140211000",
        "total_amount": "19.99",
        "description": "Vending machine purchase",
        "expiration_time": "PT3M",
        "config": {"qr": {"external_pos_id": ACCOUNTS[owner].external_pos_id, "mode": "dynamic"}},
        "transactions": {"payments": [{"amount": "19.99"}]},
    }
    trade = reply["TradeNo"]
    assert not await machine.is_paid(trade)
    await stand.hear(*stand.mp.pay(order_in(reply["CodeUrl"])) * 3)
    stand.rig.replay()
    assert [await machine.is_paid(trade) for _ in range(2)] == [True, True]
    assert (await machine.report(trade, 0))["Status"] == "0"
    assert not await machine.is_paid(trade)
    assert (await machine.ask_for_qr(trade, "19.99"))["Status"] == "1"
    assert await stand.sessions() == [(owner, "APPROVED", 0)]
    assert await stand.events() == [("completed", 1999)]
    story = await find_story(stand.rig.services, f"payment-vm_court4-txn_{trade}")
    assert (story["dispense"], story["waiting_for"]) == ("dispensed", [])


async def test_a_repeated_trade_number(stand):
    machine, other = await stand.machine(), await stand.machine("court5")
    replies = await asyncio.gather(*(machine.ask_for_qr(7) for _ in range(5)))
    assert len({reply["CodeUrl"] for reply in replies}) == len(stand.mp.orders) == 1
    assert "another price" in (await machine.ask_for_qr(7, "20"))["Err"]
    assert (await other.ask_for_qr(7))["CodeUrl"] != replies[0]["CodeUrl"]


async def test_bad_requests_are_refused_in_tcn_shape_before_any_call(stand):
    machine = await stand.machine(prices={"012": "4350"})
    path, good = machine.form(8000, TradeNo=1, SlotNo=12, Price="4350.0")
    for where, body, cause in (
        (path, good.replace(b"court4", b"court9"), "unknown machine"),
        (path[:-1], good, "unknown machine"),
        (path.rpartition("/")[0], good, "unknown machine"),
        (path, good.replace(b"court4", b"a%00b"), "NUL"),
        (path, good.replace(b"4350.0", b"abc"), "Price: the amount is not"),
        (path, good.replace(b"4350.0", b"4350.001"), "too many decimals"),
        (path, good.replace(b"4350.0", b"-1"), "negative"),
        (path, good.replace(b"4350.0", b"0"), "above zero"),
        (path, good.replace(b"4350.0", b"15"), "is 4350.00"),
        (path, good + b"&price=15", "given twice"),
        (path, good.replace(b"SlotNo=12", b"SlotNo=13"), "no price"),
        (path, good.replace(b"SlotNo=12", b""), "no price"),
        (path, good.replace(b"TradeNo=1", b"TradeNo=a:b"), "only A-Z"),
        (path, good.replace(b"TradeNo=1", b"TradeNo=" + b"1" * 43), "over 48"),
        (path, good.replace(b"8000", b"2000"), "not supported"),
        (path, b'{"FunCode": ', "not valid JSON"),
        (path, b"", "missing"),
    ):
        reply = await stand.post(where, body)
        assert (reply["Status"], set(reply)) == ("1", {"Status", "Err", "TradeNo"})
        assert cause in reply["Err"]
    assert (stand.mp.calls, await stand.rig.sql("TABLE payment_operations")) == ([], [])
    as_json = {"funCode": 8000, "machine_id": "court4", "TradeNo": 1, "SlotNo": 12, "Price": 4350.0}
    assert (await stand.post(path, json.dumps(as_json).encode("utf-16")))["Status"] == "0"


async def test_registering_a_machine(stand):
    first = (
        await stand.put(payment_external_pos_id="BALLBOXPOS-4", prices_minor={"1": 2000})
    ).json()
    again = (await stand.put()).json()
    assert again == first
    assert first["tcn_url"].startswith("https://paystream.example/api/integrations/tcn/")
    await (await stand.machine()).ask_for_qr(1, "20", slot=1)
    assert "BALLBOXPOS-4" in stand.mp.calls_to("create")[0].body

    moved = (await stand.put(owner=RIVERSIDE, rotate_secret=True)).json()
    assert (moved["payment_external_pos_id"], moved["prices_minor"]) == (None, {"1": 2000})
    assert moved["tcn_url"] != first["tcn_url"]
    shown = await stand.rig.api.get("/v1/machines/court4")
    assert moved["tcn_url"][-32:] not in shown.text + (await stand.rig.api.get("/v1/machines")).text
    for name, body, cause in (
        ("a-txn_b", {}, "cannot contain -txn_"),
        ("a:b", {}, "only A-Z"),
        ("m", {"payment_owner_mode": "tenant"}, "and no other"),
        ("m", {"payment_owner_mode": "TENANT", "payment_owner_key": "x"}, "no tenant 'x'"),
        ("m", {"prices": {"1": "1,5"}}, "slot '1': a comma"),
    ):
        refused = await stand.put(name, **body)
        assert (refused.is_client_error, cause in refused.json()["error"]) == (True, True)


async def test_the_admin_route_shares_the_service_and_draws_the_code(stand):
    machine = await stand.machine()
    body = {"vendingMachineId": "court4", "machineTxnId": 1, "amountMinor": PRICE, "slot": 12}
    made = (await stand.rig.api.post(ORDERS, json=body)).json()
    assert made["qrData"] == (await machine.ask_for_qr(1))["CodeUrl"]
    image = await stand.rig.api.post(f"{ORDERS}?image=png", json=body)
    assert zxingcpp.read_barcode(Image.open(BytesIO(image.content))).text == made["qrData"]

    stand.mp.locked.add(made["providerOrderId"])
    await stand.rig.api.post(f"{ORDERS}/{made['id']}/cancel")
    await until(lambda: stand.mp.calls_to("cancel"))
    await stand.hear()
    assert (await stand.sale()).status == "CREATED"  # the buyer is paying, and may yet succeed
    stand.mp.locked.clear()
    await stand.hurry("watch")
    assert (await stand.rig.api.get(f"{ORDERS}/{made['id']}")).json()["status"] == "FAILED"


async def test_polling_alone_finds_a_payment_and_an_expiry(stand):
    machine = await stand.machine()
    paid, abandoned = await stand.open(machine, 1), await stand.open(machine, 2)
    stand.mp.pay(paid), stand.mp.decline(abandoned)
    assert (await stand.rig.post(signed(paid, b"{}", "another application's"))).status_code == 401
    secret = ACCOUNTS[BALLBOX].webhook_secret
    await stand.hear(signed("29384756", b"{}", secret, "topic_merchant_order_wh"))
    assert not stand.mp.calls_to("fetch")
    await stand.hurry("watch")
    assert [(await stand.sale(trade)).status for trade in (1, 2)] == ["APPROVED", "EXPIRED"]


async def test_the_body_proves_nothing_and_the_fetch_is_retried(stand):
    machine = await stand.machine()
    order_id = await stand.open(machine)
    await stand.hear(stand.mp.notice(order_id, "processed"))
    assert (len(stand.mp.calls_to("fetch")), await machine.is_paid(1)) == (1, False)
    stand.mp.pay(order_id)
    await stand.hurry("notice")
    assert await machine.is_paid(1)


async def test_one_tenants_secret_never_approves_anothers_sale(stand):
    machine = await stand.machine(owner=RIVERSIDE)
    order_id = await stand.open(machine)
    stand.mp.pay(order_id)
    # The other tenant also pays itself, under this sale's reference and under a new one.
    forged = [stand.mp.open(HILLTOP, f"payment-vm_court4-txn_{n}", "4350.00") for n in (1, 2)]
    notices = [notice for order in forged for notice in stand.mp.pay(order["id"])]
    await stand.hear(stand.mp.notice(order_id, signer=HILLTOP), *notices)
    assert [await machine.is_paid(trade) for trade in (1, 2)] == [False, False]
    assert await stand.sessions() == []
    assert len(await stand.rig.effects("dead")) == 3
    assert not stand.mp.calls_to("fetch", order_id)


async def test_a_sale_keeps_the_owner_that_it_began_with(stand):
    order_id = await stand.open(await stand.machine(owner=RIVERSIDE))
    await stand.put(owner=BALLBOX)
    await stand.hear(*stand.mp.pay(order_id))
    assert await stand.sessions() == [(RIVERSIDE, "APPROVED", 0)]


@pytest.mark.parametrize(
    "change", [{"total_amount": "15.00"}, {"currency": "BRL"}, {"external_reference": "other"}]
)
async def test_a_paid_order_that_differs_is_held(stand, change):
    machine = await stand.machine()
    order_id = await stand.open(machine)
    stand.mp.orders[order_id] |= change
    await stand.hear(*stand.mp.pay(order_id))
    assert (await machine.is_paid(1), await stand.sessions()) == (False, [])
    await stand.rig.decide("refund")
    await stand.hear()
    assert ((await stand.sale()).status, await stand.events()) == ("REFUNDED", [])


@pytest.mark.parametrize("is_swapped", [False, True])
async def test_paid_and_refunded_end_as_one_refunded_record(stand, is_swapped):
    machine = await stand.machine()
    order_id = await stand.open(machine)
    [paid] = stand.mp.pay(order_id)
    await stand.hear(*[] if is_swapped else [paid])
    await stand.hear(*stand.mp.dispute(order_id) * 2, paid)
    assert await stand.sessions() == [(BALLBOX, "REFUNDED", PRICE)]
    assert await stand.events() == [("completed", PRICE), ("refunded", PRICE)]
    assert not await machine.is_paid(1)


async def test_a_lost_create_is_resent_with_its_key_and_an_early_webhook_is_joined(stand):
    machine = await stand.machine()
    stand.mp.faults = [Fault("create", lose_reply=True)]
    asking = asyncio.create_task(machine.ask_for_qr(1))
    await until(lambda: len(stand.mp.calls_to("create")) > 1)
    [order_id] = stand.mp.orders
    assert (await stand.sale()).order_id is None
    await stand.rig.post(stand.mp.notice(order_id))

    async def is_joined():
        return (await stand.sale()).order_id == order_id

    await until(is_joined)
    stand.mp.faults = []
    assert order_in((await asking)["CodeUrl"]) == order_id
    assert len({it.headers["x-idempotency-key"] for it in stand.mp.calls_to("create")}) == 1


async def test_an_order_with_no_operation_is_recovered_by_its_reference(stand):
    await stand.machine(owner=RIVERSIDE)
    ours = stand.mp.open(RIVERSIDE, "payment-vm_court4-txn_9", "50.00")
    other = stand.mp.open(RIVERSIDE, "a-web-shop-order", "50.00")
    await stand.hear(*stand.mp.pay(ours["id"]), *stand.mp.pay(other["id"]))
    stand.rig.replay()
    await stand.hear()
    assert await stand.sessions() == [(RIVERSIDE, "APPROVED", 0)]
    assert (await stand.events(), await stand.rig.reviews()) == ([("completed", 5000)], [])


async def test_one_owners_broken_account_stops_no_other(stand):
    broken, machine = await stand.machine("b", RIVERSIDE), await stand.machine()
    stand.mp.faults = [Fault("create", "vm_b-", status=401, body={"error": "unauthorized"})]
    for trade in range(6):
        assert "401 unauthorized" in (await broken.ask_for_qr(trade))["Err"]
    assert "tenant/riverside-07 cannot sell" in (await stand.rig.reviews())[0]["reason"]
    stand.mp.faults = [Fault("create", status=429, times=1, headers={"Retry-After": "0"})]
    assert (await machine.ask_for_qr(1))["Status"] == "0"


async def test_a_failed_dispense_is_refunded_once(stand):
    machine = await stand.machine()
    order_id = await stand.sell(machine)
    stand.mp.faults = [Fault("refund", lose_reply=True, times=1)]
    replies = await asyncio.gather(*(machine.report(1, 1) for _ in range(4)))
    assert replies == [{"Status": "0", "Err": "ok", "TradeNo": "1", "SlotNo": "12"}] * 4
    await stand.hear()
    assert len(stand.mp.orders[order_id]["transactions"]["refunds"]) == 1
    assert await stand.events() == [("completed", PRICE), ("refunded", PRICE)]
    await machine.report(1, 0)
    assert "said failed, and then dispensed" in (await stand.rig.reviews())[0]["reason"]


@pytest.mark.parametrize("status", [4, -1, None])
async def test_an_unknown_or_missing_result_goes_to_a_person(stand, status):
    machine = await stand.machine()
    order_id = await stand.sell(machine)
    if status is None:
        await stand.rig.sql("UPDATE payment_operations SET release_until = now()")
        await stand.hurry("last-look")
    else:
        await machine.report(1, status)
    assert (await machine.is_paid(1), stand.mp.calls_to("refund")) == (False, [])
    await stand.rig.decide("refund")
    await stand.hear()
    assert stand.mp.orders[order_id]["status"] == "refunded"


async def test_a_result_for_an_unknown_or_unpaid_trade_makes_no_payment(stand):
    machine = await stand.machine()
    order_id = await stand.open(machine)
    for trade in (1, 2, "cash:3", ""):
        assert (await machine.report(trade, 0))["Status"] == "0"
    await stand.hear()
    assert (await stand.sessions(), stand.mp.orders[order_id]["status"]) == ([], "canceled")


async def test_a_dispense_command_is_behind_a_setting_and_goes_out_once(stand):
    machine, other = await stand.machine(), await stand.machine("court5")
    await stand.sell(machine)
    assert (await machine.call(4000))["Status"] == "1"
    stand.rig.set(VENDING_DISPENSE_BY_COMMAND=True)
    replies = await asyncio.gather(other.call(4000), *(machine.call(4000) for _ in range(5)))
    assert [reply for reply in replies if reply["Status"] == "0"] == [
        {
            "Status": "0",
            "Err": "ok",
            "MsgType": "0",
            "TradeNo": "1",
            "SlotNo": "12",
            "ProductID": "",
        }
    ]


async def test_a_slot_report_is_kept_and_changes_no_price(stand):
    machine = await stand.machine(prices={"3": 100})
    reply = await machine.call(1000, TradeNo=5, SlotNo="03", Stock=4, Capacity=9, Price="1.0")
    assert reply == {"Status": "0", "Err": "ok", "TradeNo": "5", "SlotNo": "03"}
    story = await find_story(stand.rig.services, "court4")
    assert (story["slots"][0]["slot"], story["slots"][0]["Stock"]) == ("3", "4")
    assert story["prices_minor"] == [{"slot": "3", "price_minor": 10000}]


async def pay_as_the_machine_gives_up(stand, machine, status):
    order_id = await stand.open(machine)
    stand.mp.locked.add(order_id)
    await machine.report(1, status)
    await stand.hear(*stand.mp.pay(order_id))
    return order_id


async def test_a_payment_after_the_machine_reported_failure_is_refunded(stand):
    stand.rig.set(VENDING_DISPENSE_BY_COMMAND=True)
    machine = await stand.machine()
    order_id = await pay_as_the_machine_gives_up(stand, machine, 1)
    assert (await machine.is_paid(1), (await machine.call(4000))["Status"]) == (False, "1")
    assert stand.mp.orders[order_id]["status"] == "refunded"


@pytest.mark.parametrize("is_reported_first", [True, False])
async def test_goods_bought_with_cash_and_paid_by_qr_too_go_to_a_person(stand, is_reported_first):
    machine = await stand.machine()
    if is_reported_first:
        order_id = await pay_as_the_machine_gives_up(stand, machine, 0)
    else:
        order_id = await stand.sell(machine)
        await machine.report(1, 0)
    assert not await machine.is_paid(1)
    await stand.rig.decide("refund")
    await stand.hear()
    assert stand.mp.orders[order_id]["status"] == "refunded"


async def test_no_command_goes_out_once_the_buyer_has_left(stand):
    stand.rig.set(VENDING_DISPENSE_BY_COMMAND=True)
    machine = await stand.machine()
    late = await stand.open(machine)
    await stand.rig.sql("UPDATE payment_operations SET cancel_at = now() - interval '1 hour'")
    await stand.hear(*stand.mp.pay(late))
    await stand.sell(machine, 2)
    assert [(await machine.call(4000)).get("TradeNo") for _ in range(2)] == ["2", None]
    assert await machine.is_paid(1)  # a machine that still asks still has its buyer
    assert (await machine.call(4000))["TradeNo"] == "1"


async def test_a_trade_number_that_was_told_to_dispense_gets_no_code(stand):
    machine = await stand.machine()
    await stand.sell(machine)
    assert (await machine.ask_for_qr(1))["Status"] == "0"
    assert await machine.is_paid(1)
    assert (await machine.ask_for_qr(1))["Status"] == "1"  # it restarted, and counts from 1 again


@pytest.mark.parametrize("status", [0, 1])
async def test_a_late_result_withdraws_the_question(stand, status):
    machine = await stand.machine()
    await stand.sell(machine)
    assert await machine.is_paid(1)
    await machine.report(1, 4)
    assert len(await stand.rig.reviews()) == 1
    await machine.report(1, status)
    await stand.hear()
    assert (await stand.rig.reviews(), len(stand.mp.calls_to("refund"))) == ([], status)


async def test_goods_that_went_out_after_a_refund_are_shown(stand):
    machine = await stand.machine()
    await stand.sell(machine)
    assert await machine.is_paid(1)
    await machine.report(1, 4)
    await stand.rig.decide("refund")
    await machine.report(1, 0)
    assert "dispensed after" in (await stand.rig.reviews())[0]["reason"]


async def test_a_refund_that_never_goes_through_is_shown(stand):
    machine = await stand.machine()
    await stand.sell(machine)
    stand.mp.faults = [Fault("refund", status=423, headers={"Retry-After": "600"})]
    await machine.report(1, 1)
    for _ in range(10):
        await stand.hurry("refund")
    assert "the refund is still not made" in (await stand.rig.reviews())[0]["reason"]
    stand.mp.faults = []
    await stand.hurry("refund")
    assert ((await stand.sale()).status, await stand.rig.reviews()) == ("REFUNDED", [])


async def test_an_order_that_never_ends_is_shown(stand):
    order_id = await stand.open(await stand.machine())
    stand.mp.orders[order_id]["status"] = "in_mediation"
    await stand.rig.sql("UPDATE payment_operations SET cancel_at = now() - interval '1 hour'")
    await stand.rig.sql("UPDATE effects SET lookups = 40")
    await stand.hurry("watch")
    assert "in_mediation" in (await stand.rig.reviews())[0]["reason"]
    stand.mp.orders[order_id]["status"] = "expired"
    await stand.hurry("watch")
    assert await stand.rig.reviews() == []


async def test_a_new_owners_currency_changes_neither_an_open_sale_nor_the_prices(stand, tmp_path):
    tenants = tmp_path / "tenants.json"
    chilean = {"access_token": "t", "external_pos_id": "P", "currency": "CLP"}
    tenants.write_text(json.dumps({RIVERSIDE: chilean}))
    stand.rig.set(MERCADOPAGO_TENANTS_FILE=tenants)
    stand.rig.services.vending.owners = Owners(stand.rig.settings)
    machine = await stand.machine(prices={"12": "4350"})
    first = await machine.ask_for_qr(1)
    assert "give the prices again" in (await stand.put(owner=RIVERSIDE)).json().get("error", "")
    await stand.machine(owner=RIVERSIDE, prices={"12": "3000"})
    assert await machine.ask_for_qr(1) == first


async def test_registrations_at_the_same_time_get_one_address(stand):
    for name in "abcde":
        answers = await asyncio.gather(*(stand.put(name) for _ in range(4)))
        assert len({it.json()["tcn_url"] for it in answers}) == 1


@pytest.mark.parametrize("pos", ["a\0b", "P" * 300])
async def test_a_point_of_sale_from_a_file_is_checked(stand, pos):
    given = owned_by(BALLBOX) | {"payment_external_pos_id": pos}
    async with stand.rig.database.transaction() as session:
        with pytest.raises(UnusableError, match="point of sale"):
            await register(session, stand.rig.services.vending.owners, "m", given, DECISION)


async def test_a_refund_that_is_in_process_waits_for_the_order(stand, rig):
    machine, stand.mp.refunding = await stand.machine(), set()
    order_id = await stand.sell(machine)
    await machine.report(1, 1)
    await until(lambda: len(stand.mp.calls_to("refund")) > 6)
    await stand.hear(*stand.mp.dispute(order_id))
    assert ((await stand.sale()).status, await rig.outbox("vending.dlq")) == ("REFUNDED", [])


async def test_a_price_that_mercado_pago_cannot_charge_is_refused_at_registration(rig):
    rig.set(MERCADOPAGO_CURRENCY="COP")
    vars(rig.services).pop("vending", None)
    refused = await Stand(rig).put(prices={"11": "4350.50"})
    assert (refused.status_code, "COP" in refused.text) == (400, True)
    assert (await Stand(rig).put(prices={"11": "4350.00"})).is_success


async def test_a_payment_that_is_taken_back_dispenses_nothing_and_is_shown(stand, rig):
    machine = await stand.machine()
    order_id = await stand.sell(machine)
    stand.mp.orders[order_id]["status"] = "charged_back"
    await stand.hear(stand.mp.notice(order_id))
    [review] = await rig.reviews()
    assert "charged_back" in review["reason"]
    assert not await machine.is_paid(1)


async def test_a_look_that_lags_behind_a_payment_takes_nothing_back(stand, rig):
    order_id = await stand.sell(machine := await stand.machine())
    stand.mp.orders[order_id]["status"] = "processing"
    await stand.hear(stand.mp.notice(order_id))
    assert (await machine.is_paid(1), await rig.reviews()) == (True, [])


@pytest.mark.parametrize(("choice", "refunds"), [("keep", 0), ("refund", 1)])
async def test_a_machine_that_takes_back_its_failure_stops_an_unsent_refund(rig, choice, refunds):
    rig.set(VENDING_POLL_SECONDS=600, VENDING_RESULT_SECONDS=600)
    stand = Stand(rig)
    async with rig.runner():
        machine = await stand.machine()
        await stand.sell(machine)
    for status in (1, 0, 0, 1):
        await machine.report(1, status)
    await rig.settle()
    assert stand.mp.calls_to("refund") == []
    await rig.decide(choice)
    await rig.settle()
    assert (len(stand.mp.calls_to("refund")), await rig.reviews()) == (refunds, [])


@pytest.mark.parametrize("status", [403, 404])
async def test_a_proxys_page_does_not_end_a_refund_whose_answer_was_lost(stand, rig, status):
    machine = await stand.machine()
    await stand.sell(machine)
    stand.mp.faults = [
        Fault("refund", lose_reply=True, times=1),
        Fault("refund", status=status, body="<html>", times=6),
        Fault("fetch", status=status, body="<html>", times=6),
    ]
    await machine.report(1, 1)

    async def is_refunded():
        await rig.sql(
            "UPDATE effects SET due_at = now() WHERE kind = 'refund' AND state = 'waiting'"
        )
        return (await stand.sale()).status == "REFUNDED"

    await until(is_refunded)
    assert await rig.outbox("vending.dlq") == []


async def test_a_partial_refund_that_the_api_shows_late_is_booked(stand):
    order_id = await stand.sell(await stand.machine())
    for total in (100000, 200000):
        notice = refund_part(stand.mp, order_id, "1000.00")
        refund = stand.mp.orders[order_id]["transactions"]["refunds"].pop()
        await stand.hear(notice)
        stand.mp.orders[order_id]["transactions"]["refunds"].append(refund)
        await stand.hurry("notice")
        assert (await stand.sale()).refunded_minor == total


async def test_a_payment_after_the_end_that_the_api_shows_late_is_booked(stand):
    order_id = await stand.open(await stand.machine())
    await stand.hear(*stand.mp.decline(order_id))
    await stand.hear(stand.mp.notice(order_id, "processed"))
    stand.mp.orders[order_id]["status"] = "processed"
    await stand.hurry("notice")
    assert await stand.events() == [("completed", PRICE)]
