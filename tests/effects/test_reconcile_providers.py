"""Our records against the providers' own, with differences planted on either side."""

import json
from datetime import UTC, datetime
from decimal import Decimal

from ops.sandbox.fluid import callback
from ops.sandbox.funder import row
from ops.sandbox.mercadopago import BALLBOX, HILLTOP, RIVERSIDE
from ops.sandbox.server import Fault
from ops.sandbox.webhooks import checkout, line, p2m, synced
from paystream.carts.fold import fold_order
from paystream.carts.links import keep_unlinked_orders
from paystream.providers.bydesign.client import ByDesignClient
from paystream.providers.lemonsqueezy import LemonSqueezy
from paystream.reconcile.pacing import MAX_AT_ONCE
from tests.support.billing import bill, eligible_user, register
from tests.support.events import event
from tests.support.reconcile import (
    approved_order,
    can_be_shown,
    check,
    counts,
    follow,
    found,
    pay,
    reasons,
)
from tests.support.rig import until
from tests.support.shop import Shop
from tests.support.vending import Stand, refund_part, sale
from tests.support.wallet import new_wallet


def paid_carts(count):
    return [
        it for n in range(1, count + 1) for it in (p2m(f"c{n}", line(f"L{n}")), synced(f"c{n}", n))
    ]


async def test_bydesign_lacks_repeats_or_alters_a_payment(rig):
    await rig.settle(*paid_carts(7))
    orders = rig.bydesign.by_order
    orders[1].clear()
    orders[2].append(orders[2][0] | {"ID": 9})
    orders[3][0]["Amount"] = Decimal("46.50")
    await rig.sql("DELETE FROM effects WHERE key = 'bydesign:save:4:L4'")
    orders[5].append({"ID": 10, "OrderID": 5, "Amount": 3, "CreditCardAccountId": 7})
    del orders[6][0]["ReferenceNumber"]  # known by the id that its Save got

    report = await check(rig, "carts")

    assert found(report) == [
        ("different", "cart:c3"),
        ("extra", "cart:c2"),
        ("extra", "cart:c4"),
        ("missing", "cart:c1"),
    ]
    assert counts(report, "agreed") == {"bydesign": 3}
    assert await can_be_shown(rig, report)
    assert "Pat" not in str(report.as_dict())
    assert found(await check(rig, "carts", since=datetime.now(UTC))) == []


async def test_a_save_that_is_in_flight_or_goes_out_meanwhile_is_no_difference(rig, monkeypatch):
    await rig.receive(*paid_carts(1))
    [claimed] = await rig.claim()
    await rig.services.bydesign.save(claimed.request)
    await rig.receive(p2m("c2", line("L2")), synced("c2", 2))
    listing = ByDesignClient.payments

    async def after_the_sink_has_run(client, order):
        if order == 2:
            await rig.services.bydesign.save((await rig.claim())[0].request)
        return await listing(client, order)

    monkeypatch.setattr(ByDesignClient, "payments", after_the_sink_has_run)
    report = await check(rig, "carts")

    assert rig.saved == ["L1", "L2"]
    assert not report.differs
    assert reasons(report, "in_flight") == {
        "its Save has no clear answer yet": ["cart:c1"],
        "it changed while it was being compared": ["cart:c2"],
    }


async def test_half_joined_carts_are_listed_whatever_the_period(rig):
    await rig.receive(checkout("abandoned", 1), p2m("declined", line("L", status="Declined")))
    async with rig.database.transaction() as session:
        await keep_unlinked_orders(session, [fold_order("77", [event(synced(None, 5, id=77))])])
    await rig.sql("UPDATE fluid_orders SET created_at = now() - interval '49 hours'")
    age = "UPDATE carts SET created_at = now() - %(by)s::interval, updated_at = '2020-01-01'"
    await rig.sql(age, by="49 hours")

    report = await check(rig, "carts")
    assert [it.reference for it in report.half_joined] == ["cart:abandoned", None]
    assert "Fluid order 77" in report.half_joined[1].sentence
    assert not report.differs

    await rig.receive(p2m("paid", line("L")))
    await rig.sql(age, by="47 hours")
    assert not (await check(rig, "carts")).differs
    await rig.sql(age, by="49 hours")
    assert (await check(rig, "carts")).differs


async def test_a_provider_is_asked_within_its_limits_and_silence_is_not_agreement(rig):
    await rig.settle(*paid_carts(20))
    rig.set(BY_DESIGN_CONCURRENCY=3)
    rig.bydesign.faults = [Fault("listing", times=2, status=429), Fault("listing", delay=0.02)]
    assert counts(await check(rig, "carts"), "agreed") == {"bydesign": 20}
    assert 1 <= rig.bydesign.most_busy <= 3

    rig.bydesign.calls.clear()
    rig.bydesign.faults = [Fault("listing", status=503)]
    down = await check(rig, "carts")
    assert down.is_incomplete and not down.differs
    assert (counts(down, "agreed"), counts(down, "not_checked")["bydesign"]) == ({}, 20)
    assert len(rig.bydesign.calls) < 3 * MAX_AT_ONCE + 3  # it gave up

    rig.set(BY_DESIGN_PAYMENT_LISTING="false")
    off = await check(rig, "carts")
    assert not off.is_incomplete
    assert (counts(off, "agreed"), counts(off, "not_checked")["bydesign"]) == ({}, 20)


async def test_cardcom_lacks_adds_or_alters_a_charge(rig):
    users = ["lost", "altered", "forgotten", "twice", "declined", "fine"]
    tokens = dict(zip(users, await register(rig, *users), strict=True))
    rig.funder.rows = [row(user, token) for user, token in tokens.items()]
    rig.cardcom.declining.add(tokens["declined"])
    await bill(rig)
    by_token = {made["Token"]: key for key, made in rig.cardcom._by_unique_id.items()}
    del rig.cardcom._by_unique_id[by_token[tokens["lost"]]]
    rig.cardcom._by_unique_id[by_token[tokens["altered"]]]["CoinId"] = 2
    rig.cardcom._by_unique_id[by_token[tokens["twice"]]]["TranzactionId"] = 1
    await rig.sql("UPDATE charges SET status = 'declined' WHERE user_id = 'forgotten'")

    report = await check(rig, "billing")

    assert found(report) == [
        ("different", "user:altered"),
        ("different", "user:twice"),
        ("extra", "user:forgotten"),
        ("missing", "user:lost"),
    ]
    assert counts(report, "agreed") == {"cardcom": 2}
    assert await can_be_shown(rig, report)
    assert not any(token in str(report.as_dict()) for token in tokens.values())

    rig.cardcom.faults = [Fault("find", status=200, body={"ResponseCode": 5})]
    strange = await check(rig, "billing")
    assert strange.is_incomplete and not strange.differs


async def test_what_an_operator_has_corrected_is_no_longer_a_difference(rig):
    await eligible_user(rig)
    odd = {"ResponseCode": 0, "TranzactionId": 5, "Amount": 1, "CoinId": 1}
    rig.cardcom.faults = [Fault(route, status=200, body=odd) for route in ("transact", "find")]
    await bill(rig)
    assert found(await check(rig, "billing")) == [("different", "user:m-1")]
    await rig.decide("corrected")
    await rig.settle(p2m("c", line("L", status="Pending")), synced("c", 1))
    await rig.settle(p2m("c", line("L")))
    rig.bydesign.saves[0]["PaymentStatusTypeID"] = 1
    assert found(await check(rig)) == [("different", "cart:c")]
    await rig.decide("corrected")

    report = await check(rig)

    assert not report.differs
    assert counts(report, "not_checked") == {"bydesign": 1, "cardcom": 1, "log": 1}


async def test_shop_gateways_lack_add_or_alter_a_payment(shop, monkeypatch):
    monkeypatch.setattr(LemonSqueezy, "looks_per_second", None)
    rig = shop.rig
    paypal, mpesa, pesapal, lemon = map(
        rig.sandbox.gateway, ("paypal", "mpesa", "pesapal", "lemonsqueezy")
    )
    names = "paypal-gone paypal-refunded mpesa-failed pesapal-less pesapal-reversed"
    names += " lemonsqueezy-refunded lemonsqueezy-fraud"
    ids = {name: await shop.buy(name.partition("-")[0], name) for name in names.split()}
    del paypal.records["captures"][paypal.capture_of(ids["paypal-gone"])["id"]]
    part = {"currency_code": "USD", "value": "5.00"}
    paypal.give_back(paypal.capture_of(ids["paypal-refunded"])["id"], part)
    mpesa.decline(ids["mpesa-failed"])
    pesapal.orders[ids["pesapal-less"]]["amount"] = 24
    pesapal.dispute(ids["pesapal-reversed"])
    lemon.give_back(ids["lemonsqueezy-refunded"], 580)
    lemon.dispute(ids["lemonsqueezy-fraud"])
    pesapal.pay(await shop.open("pesapal", "swept"))
    given_up = await shop.open("mpesa", "given-up")
    await shop.hear(*mpesa.decline(given_up))
    mpesa.pay(given_up)

    report = await check(rig, "orders")

    assert found(report) == [
        ("different", "order:lemonsqueezy-fraud"),
        ("different", "order:lemonsqueezy-refunded"),
        ("different", "order:paypal-refunded"),
        ("different", "order:pesapal-less"),
        ("different", "order:pesapal-reversed"),
        ("extra", "order:given-up"),
        ("missing", "order:mpesa-failed"),
        ("missing", "order:paypal-gone"),
    ]
    assert list(reasons(report, "in_flight").values()) == [["order:swept"]]
    assert await can_be_shown(rig, report)


async def test_wallet_gateways_and_the_ledger_differ(rig):
    paypal = rig.sandbox.gateway("paypal")
    await register(rig, "m-1")
    wallet = await new_wallet(rig, 9000, currency="USD")
    lost, altered, unbooked = [await pay(rig, "fundings", wallet) for _ in range(3)]
    refunded, forgotten = [await pay(rig, "fundings", wallet, approved_order(paypal)) for _ in "12"]
    returned = await pay(rig, "withdrawals", wallet, "paypal-email-pat@example.com")
    await rig.settle()
    unsent = await pay(rig, "fundings", wallet)
    rows = await rig.sql("SELECT subject, id, reference FROM payment_transactions")
    made = {it["subject"].partition(":")[2]: it for it in rows}
    deals = {str(it["TranzactionId"]): key for key, it in rig.cardcom._by_unique_id.items()}
    del rig.cardcom._by_unique_id[deals[made[lost]["reference"]]]
    rig.cardcom._by_unique_id[deals[made[altered]["reference"]]]["Amount"] = 11
    paypal.give_back(made[refunded]["reference"])
    paypal.records["payouts"][made[returned]["reference"]]["items"][0]["transaction_status"] = (
        "RETURNED"
    )
    sql = "UPDATE payment_transactions SET status = 'failure' WHERE id = %(id)s"
    await rig.sql(sql, id=made[forgotten]["id"])
    await rig.sql(
        "SET session_replication_role = replica; DELETE FROM ledger_transfers "
        f"WHERE id = '{made[unbooked]['id']}'; UPDATE ledger_accounts SET held = 1 "
        f"WHERE id = '{wallet}'; RESET session_replication_role"
    )

    report = await check(rig, "wallet")

    assert {(it["against"], it["kind"], it["reference"]) for it in report.differences} == {
        ("cardcom", "missing", f"payment:{lost}"),
        ("cardcom", "different", f"payment:{altered}"),
        ("paypal", "different", f"payment:{refunded}"),
        ("paypal", "missing", f"payment:{returned}"),
        ("paypal", "extra", f"payment:{forgotten}"),
        ("ledger", "extra", f"payment:{forgotten}"),
        ("ledger", "missing", f"payment:{unbooked}"),
        ("ledger", "different", f"wallet:{wallet}"),
        ("ledger", "different", None),
    }
    assert list(reasons(report, "in_flight").values()) == [[f"payment:{unsent}"]]
    assert "pat@" not in str(report.as_dict())


async def test_mercado_pago_lacks_adds_or_alters_a_sale(rig):
    rig.set(VENDING_POLL_SECONDS=600)
    stand = Stand(rig)
    mp = stand.mp
    async with rig.runner():
        machine = await stand.machine(owner=RIVERSIDE)
        names = "fine gone unpaid less renamed refunded partly strange jammed"
        ids = {name: await stand.open(machine, name) for name in names.split()}
        await stand.hear(*(it for order_id in ids.values() for it in mp.pay(order_id)))
        await machine.report("jammed", 1)
        ids |= {name: await stand.open(machine, name) for name in ("late", "watched", "held")}
        mp.orders[ids["held"]]["total_amount"] = "20.00"
        await stand.hear(*mp.decline(ids["late"]), *mp.pay(ids["held"]))
        await machine.ask_for_qr("refused", "1")
    await stand.put(owner=BALLBOX)  # its sales stay in the first owner's account
    del mp.orders[ids["gone"]]
    for name, change in {
        "unpaid": {"status": "expired"},
        "less": {"total_amount": "43.50"},
        "renamed": {"external_reference": "another"},
        "strange": {"status": "charged_back"},
        "late": {"status": "processed"},
        "watched": {"status": "processed"},
    }.items():
        mp.orders[ids[name]] |= change
    mp.dispute(ids["refunded"])
    refund_part(mp, ids["partly"], "100.00")
    mp.calls.clear()
    before = await every_row(rig)

    report = await check(rig, "vending")

    different = ["held", "less", "partly", "refunded", "renamed", "strange"]
    assert found(report) == [
        *(("different", sale(name)) for name in different),
        ("extra", sale("late")),
        ("missing", sale("gone")),
        ("missing", sale("unpaid")),
    ]
    assert counts(report, "agreed") == {"mercadopago": 2}
    assert list(reasons(report, "in_flight").values()) == [[sale("watched")]]
    assert [sale("refused")] in reasons(report, "not_checked").values()
    assert ({route for route, _ in mp.calls}, await every_row(rig)) == ({"fetch"}, before)
    assert await can_be_shown(rig, report)

    await rig.decide("keep")
    assert [sale("held")] in reasons(await check(rig, "vending"), "not_checked").values()


async def test_one_owners_trouble_leaves_the_others_checked(rig, tmp_path):
    rig.set(VENDING_POLL_SECONDS=600, MERCADOPAGO_CONCURRENCY=1)
    stand = Stand(rig)
    async with rig.runner():
        revoked = await stand.machine("a", RIVERSIDE)
        for trade in range(6):
            await stand.open(revoked, trade)
        await stand.open(await stand.machine("b", HILLTOP))
        await stand.sell(await stand.machine("c"))
    (tmp_path / "tenants").write_text(json.dumps({RIVERSIDE: {"access_token": "revoked"}}))
    rig.set(MERCADOPAGO_TENANTS_FILE=tmp_path / "tenants")

    report = await check(rig, "vending")

    assert report.is_incomplete and not report.differs
    assert counts(report, "agreed") == {"mercadopago": 1}
    assert set(reasons(report, "not_checked")) == {
        "it was left out",
        f"Mercado Pago answered 401 unauthorized; check the account of {RIVERSIDE}",
        f"MERCADOPAGO_TENANTS_FILE has no tenant '{HILLTOP}'",
    }
    stand.mp.faults = [Fault("fetch", status=404)]
    assert not (await check(rig, "vending")).differs  # a bare 404 says nothing of the order


async def test_a_paid_checkout_with_no_fluid_order_is_listed_after_48_hours(rig):
    async with rig.runner():
        for token in ("ordered", "stuck", "review", "declined", "unpaid"):
            it = callback(token, "64.50")
            started = await rig.api.post(it.path, content=it.body, headers=it.headers({}))
            assert started.json()["redirect_url"]
        await rig.receive(p2m("ordered", line("L")))
        await until(rig.is_quiet)
    await rig.receive(
        synced("ordered", 1),
        p2m("stuck", line("L")),
        p2m("review", line("L"), kyc="REVIEW"),
        p2m("declined", line("L"), kyc="DECLINE"),
        p2m("unpaid", line("L", status="Declined")),
    )
    age = "UPDATE carts SET created_at = now() - %(by)s::interval, updated_at = '2020-01-01'"
    await rig.sql(age, by="47 hours")
    assert (await check(rig, "carts")).half_joined == []
    await rig.sql(age, by="49 hours")

    report = await check(rig, "carts")

    assert report.differs
    said = "The checkout of 64.50 USD is paid, and has no Fluid order. "
    assert sorted((it.reference, it.holds_money, it.sentence) for it in report.half_joined) == [
        ("cart:declined", False, said + "KYC declined it."),
        ("cart:review", True, said + "KYC is under review."),
        ("cart:stuck", True, said + "Fluid's calls have not ended."),
    ]


async def test_it_moves_no_money_and_writes_nothing(rig):
    """Each of these would be captured or sent again by the sinks' own lookups."""
    paypal, shop = rig.sandbox.gateway("paypal"), Shop(rig)
    await register(rig, "m-1")
    wallet = await new_wallet(rig, 9000, currency="USD")
    async with rig.runner():
        paypal.pay(await shop.open("paypal", "approved"))
        for provider in ("mpesa", "pesapal", "lemonsqueezy"):
            await shop.buy(provider, provider)
        await rig.receive(*paid_carts(1))
        funded = await pay(rig, "fundings", wallet, approved_order(paypal))
        await pay(rig, "fundings", wallet)
        await pay(rig, "withdrawals", wallet, "paypal-email-pat@example.com")
        await shop.rest()
    await follow(rig, funded, "refund")
    await rig.claim("paypal-payments", lease=0)
    await rig.sql("UPDATE access_tokens SET expires_at = now() WHERE name !~ '^M-Pesa:'")
    providers = rig.sandbox.providers.values()
    for provider in providers:
        provider.calls.clear()
    before = await every_row(rig)

    report = await check(rig)

    assert await every_row(rig) == before
    assert {(it.name, route) for it in providers for route, _ in it.calls} == {
        ("ByDesign", "listing"),
        ("Cardcom", "find"),
        ("PayPal", "login"),
        ("PayPal", "read"),
        ("M-Pesa", "query"),  # and no login, which would cancel the sinks' token
        ("Pesapal", "login"),
        ("Pesapal", "query"),
        ("Lemon Squeezy", "read"),
    }
    assert not report.differs and not report.is_incomplete


async def every_row(rig):
    """With the transaction that last wrote or locked it."""
    tables = await rig.sql("SELECT tablename FROM pg_tables WHERE schemaname = current_schema")
    sql = "SELECT xmin::text, xmax::text, t::text FROM {tablename} t ORDER BY 3"
    return {it["tablename"]: await rig.sql(sql.format(**it)) for it in tables}
