"""Today's roles take over all that the last release left. `released/record.py` tells its story."""

import asyncio
from collections import Counter
from contextlib import suppress

import pytest

from ops.local.deployment import ROLES, eventually
from ops.local.infra import isolated
from ops.sandbox.bydesign import ByDesign
from ops.sandbox.cardcom import Cardcom
from ops.sandbox.fluid import Fluid
from ops.sandbox.funder import Funder, row
from ops.sandbox.gateway import ROUTES
from ops.sandbox.lemonsqueezy import LemonSqueezy
from ops.sandbox.mercadopago import MercadoPago
from ops.sandbox.moola import Moola
from ops.sandbox.mpesa import MPesa
from ops.sandbox.paypal import PayPal
from ops.sandbox.pesapal import Pesapal
from ops.sandbox.webhooks import checkout
from schemas.codec import BUILT_IN
from schemas.topics import PAYMENT_EVENTS, READERS
from tests.released import site
from tests.released.record import CARTS, PERIOD, order, payment
from tests.support.system import caught_up, records

CHECKOUTS = ("checkout-ordered", "checkout-unknown", "checkout-unpaid")
BILLED = ("finished", "dead-notice", "in-flight", "waiting", "not-billed")
ORDERS = {
    **dict.fromkeys(("finished", "dead-notice", "unpaid", "unread"), "paid"),
    **dict.fromkeys(("refund-in-flight", "refund-waiting"), "refunded"),
}
SALES = {
    **dict.fromkeys(("dispensed", "paid", "unpaid", "unread"), "processed"),
    **dict.fromkeys(("refund-in-flight", "refund-waiting"), "refunded"),
}
BALANCES = {"payer": 10_000 - 2500 + 1100 - 900 + 700, "seller": 2500 + 4000 - 300}
PERSON = {"operator": "tester", "reason": "as the provider's records say"}


class Upgraded:
    def __init__(self, running, facts):
        self.running, self.sandbox, self.facts = running, running.sandbox, facts
        self.references = facts["references"]

    def get(self, path, **query):
        return self.running.api("GET", path, params=query).raise_for_status().json()

    def post(self, path, **body):
        return self.running.api("POST", path, json=body).raise_for_status().json()

    def bill(self):
        self.sandbox[Funder].rows = [row(user, self.facts["cards"][user]) for user in BILLED]
        self.running.ask("billing", "run", "--period", PERIOD, "--no-wait")

    def let_the_buyers_finish(self):
        running, sandbox, references = self.running, self.sandbox, self.references
        running.send(order("no-order"), payment("no-payment"), payment("under-review"))
        running.send(checkout("no-link", 9001), *sandbox[MPesa].pay(references["unpaid"]))
        running.send(*sandbox[Moola].pay(references["checkout-unpaid"]))
        running.send(*sandbox[MercadoPago].pay(references["sale-unpaid"]))
        approved = {"order_id": "unread", "paypal_order_id": references["unread"]}
        self.post(f"{ROUTES}/paypal/confirm", **approved)
        path = "/v1/payments/" + references["unconfirmed"]
        [card] = self.get(f"{path}/session")["instruments"]
        running.act(f"{path}/confirm", instrument_id=card["id"])
        self.bill()
        machine = running.machine("court")
        assert machine.tcn_url.endswith(self.facts["tcn_url"].rpartition("/")[2])
        for trade in ("paid", "unread", "unpaid"):
            asyncio.run(machine.serve(trade))

    def settle_what_was_left_to_a_person(self):
        def is_the_cut_refund_asked_about():  # Lemon Squeezy has no key under which to resend it
            asked = self.get("/v1/decisions")["rows"]
            return any(it["id"].startswith("lemonsqueezy:refund") for it in asked)

        eventually(is_the_cut_refund_asked_about, every=0.2)
        [fluid_id] = (k for k, it in self.sandbox[Fluid].payments.items() if it == CHECKOUTS[1])
        for it in self.get("/v1/effects", state="unknown")["rows"]:
            key = it["key"]
            if "L-unknown" in key:
                verdict = {"happened": key.endswith("-saved"), "sends": it["sends"]}
                self.post("/v1/effects/resolve", key=key, **verdict, **PERSON)
            elif key.startswith("fluid:payment"):
                self.post("/v1/effects/resolve", key=key, happened=True, result=fluid_id, **PERSON)
            elif key.startswith("lemonsqueezy:refund"):
                self.post("/v1/effects/resolve", key=key, happened=True, **PERSON)
            elif key.startswith("cardcom:refund"):
                path = f"/v1/payment-transactions/{it['entity'].partition(':')[2]}/notices"
                self.running.act(path, status="success", by="tester", reason=PERSON["reason"])
        letters = {it["id"]: it["consumer"] for it in self.get("/v1/dead-letters")["rows"]}
        assert sorted(letters.values()) == ["bydesign", "funder", "ingress", "orders"]
        self.post("/v1/dead-letters/discard", consumer="ingress", **PERSON)
        others = [key for key, consumer in letters.items() if consumer != "ingress"]
        self.post("/v1/dead-letters/redrive", ids=others, **PERSON)

    def sync_fluids_orders(self):
        fluid = self.sandbox[Fluid]
        eventually(lambda: all(map(fluid.sync, CHECKOUTS)), what="Fluid's orders")
        self.running.send(*(it for token in CHECKOUTS for it in fluid.sync(token)))

    def hear_everything_again(self):
        running, sandbox, references = self.running, self.sandbox, self.references
        running.send(*map(payment, CARTS), *map(order, CARTS))
        running.send(*(sandbox[MercadoPago].notice(references[f"sale-{it}"]) for it in SALES))
        running.send(*sandbox[Pesapal].notices(references["finished"]))
        running.send(sandbox[PayPal].captured(references["unread"]))
        self.sync_fluids_orders()
        self.bill()
        ends = {"from_wallet": "payer", "to_wallet": "seller"}
        ends = {end: self.facts["wallets"][owner] for end, owner in ends.items()}
        assert "id" in running.act("/v1/transfers", "transfer", amount_minor=2500, **ends)
        for consumer in READERS:
            if consumer != "dead-letters":
                running.ask("replay", consumer, "--from", "earliest")

    def books(self):
        """Ours, and the providers'."""
        sandbox, references = self.sandbox, self.references
        bydesign, fluid = sandbox[ByDesign], sandbox[Fluid]
        holders = {token: user for user, token in self.facts["cards"].items()}
        wallets = {k: self.get(f"/v1/wallets/{it}") for k, it in self.facts["wallets"].items()}
        orders = {name: self.running.order(name) for name in ORDERS}
        return {
            "carts": {it: self.running.cart(it).get("status") for it in (*CARTS, *CHECKOUTS)},
            "saves of each order": sorted(map(len, bydesign.by_order.values())),
            "posted": len(bydesign.posted),
            "Fluid's payments": sorted(fluid.payments.values()),
            "Fluid's orders": sorted(it["cart_token"] for it in fluid.orders),
            "Cardcom": sorted(
                (holders[it["Token"]], it["Kind"], it["Amount"])
                for it in sandbox[Cardcom].transactions
            ),
            "FUNDER": {it["userId"] for it in sandbox[Funder].heard["billing/success"]},
            "wallets": {k: (it["balance_minor"], it["held_minor"]) for k, it in wallets.items()},
            "orders": {name: (it["status"], len(it["finance"])) for name, it in orders.items()},
            "refunds": [
                it["refunded_amount"] / it["total"] for it in sandbox[LemonSqueezy].orders.values()
            ],
            "sales": {
                name: sandbox[MercadoPago].orders[references[f"sale-{name}"]]["status"]
                for name in SALES
            },
            "decisions": self.get("/v1/decisions")["rows"],
        }

    def come_to_rest(self):
        def is_idle():
            caught_up(self.running)
            rows = (self.get("/v1/effects", state=it)["rows"] for it in ("waiting", "in_flight"))
            return all(it["kind"] in ("sweep", "last-look") for found in rows for it in found)

        eventually(is_idle, what="the calls to end")


AT_THE_END = {
    "carts": dict.fromkeys((*CARTS, *CHECKOUTS), "recorded"),
    "saves of each order": [1] * len((*CARTS, *CHECKOUTS)),
    "posted": len((*CARTS, *CHECKOUTS)),
    "Fluid's payments": sorted(CHECKOUTS),
    "Fluid's orders": sorted(CHECKOUTS),
    "Cardcom": sorted(
        [
            *((user, "charge", 10) for user in BILLED),
            *(("payer", "charge", amount) for amount in (100, 40, 11, 7)),
            ("payer", "refund", 3),
            ("payer", "payout", 9),
        ]
    ),
    "FUNDER": set(BILLED),
    "wallets": {owner: (balance, 0) for owner, balance in BALANCES.items()},
    "orders": {name: (status, 1) for name, status in ORDERS.items()},
    "refunds": [1, 1],
    "sales": SALES,
    "decisions": [],
}


@pytest.fixture
def upgraded(servers, tmp_path):
    with isolated(servers) as scratch, site.restored(scratch, tmp_path) as (running, facts):
        running.migrate()
        running.start(*ROLES)
        yield Upgraded(running, facts)


def test_every_payment_of_the_last_release_ends_once(upgraded):
    upgraded.let_the_buyers_finish()
    upgraded.settle_what_was_left_to_a_person()
    upgraded.sync_fluids_orders()
    with suppress(TimeoutError):  # the assertion shows what differs
        eventually(lambda: upgraded.books() == AT_THE_END, every=0.5)
    assert upgraded.books() == AT_THE_END

    upgraded.hear_everything_again()
    upgraded.come_to_rest()
    assert upgraded.books() == AT_THE_END
    assert upgraded.running.ask("wallet", "audit")["differences"] == []
    log = records(upgraded.running, PAYMENT_EVENTS)
    events = (BUILT_IN.decode(PAYMENT_EVENTS.record, it.value) for it in log)
    facts = {it.event_id: (it.flow, it.kind, it.reference, it.payment_id) for it in events}
    assert set(Counter(facts.values()).values()) == {1}

    def listed():
        found = upgraded.get("/v1/payments", limit=1000)
        return not found["warnings"] and sorted(row["id"] for row in found["rows"])

    assert eventually(listed, every=0.5, what="the old events to be listed") == sorted(facts)
