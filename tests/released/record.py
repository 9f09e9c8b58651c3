"""Records `site.tar.xz`: the last release works against the sandbox, and is killed halfway.

    python -m tests.released.record

Each payment is named for the state in which it is left. The stand-ins are rebuilt from the
requests that they got, so a buyer acts over HTTP here.
"""

import asyncio
from pathlib import Path
from tempfile import TemporaryDirectory

import psycopg

from ops.local.deployment import ROLES, eventually, unmigrated
from ops.local.infra import running_infra
from ops.local.release import unpack_release
from ops.sandbox.bydesign import ByDesign
from ops.sandbox.cardcom import Cardcom
from ops.sandbox.fluid import Fluid, callback
from ops.sandbox.funder import Funder, row
from ops.sandbox.gateway import ROUTES, reference_in
from ops.sandbox.mercadopago import MercadoPago, order_in
from ops.sandbox.moola import Moola
from ops.sandbox.server import Fault
from ops.sandbox.shop import Shop
from ops.sandbox.webhooks import MOOLA_PATH, Webhook, line, p2m, synced
from tests.released import site

SETTINGS = {
    "KAFKA_PARTITIONS": "2",
    "PAYSTREAM_RETRY_BASE_SECONDS": "0.02",
    "PAYSTREAM_API_WAIT_SECONDS": "10",
    "CARDCOM_RESEND_WAIT_SECONDS": "1",
    "VENDING_QR_SECONDS": "3600",
    "VENDING_RESULT_SECONDS": "3600",
    # Calls stay in flight until the kill, and their leases have run out when the site is restored.
    "PAYSTREAM_LEASE_SECONDS": str(site.STOPPED_FOR.seconds - 30),
    **{
        f"{receiver}_TIMEOUT_SECONDS": "100"
        for receiver in ("BY_DESIGN", "CARDCOM", "MERCADOPAGO", "SHOP")
    },
}
CARTS = (
    *("finished", "dead", "unknown-saved", "unknown-unsaved", "in-flight"),
    *("no-order", "no-payment", "no-link", "under-review", "unread-by-sink", "unread-by-join"),
)
"""The ByDesign order of each is its place here, from 1."""
PERIOD = "2026-02"
_HANG = 600


def order_of(token):
    return CARTS.index(token) + 1


def payment(token):
    return p2m(token, line(f"L-{token}"))


def order(token):
    return synced(token, order_of(token))


class Recording:
    def __init__(self, running):
        self.running, self.sandbox = running, running.sandbox
        self.facts = {"cards": {}, "references": {}, "wallets": {}}

    def play(self):
        self.running.start(*ROLES)
        for flow in (
            self.carts,
            self.checkouts,
            self.billing,
            self.wallets,
            self.shop,
            self.vending,
        ):
            flow()
        self.kill_with_calls_in_flight()
        self.leave_work_unread()

    def carts(self):
        send, bydesign = self.running.send, self.sandbox[ByDesign]
        refusal = {"Result": {"IsSuccessful": False, "Message": "The order is locked"}}
        bydesign.lists_payments = False
        bydesign.faults = [
            Fault("save", "L-dead", status=200, body=refusal),
            Fault("save", "L-unknown-saved", lose_reply=True),
            Fault("save", "L-unknown-unsaved", status=500),
        ]
        for token in ("finished", "dead", "unknown-saved", "unknown-unsaved"):
            send(payment(token), order(token))
        send(payment("no-order"), order("no-payment"))
        send(payment("no-link"), synced(None, order_of("no-link"), id=9001))
        send(p2m("under-review", line("L-under-review"), kyc="REVIEW"), order("under-review"))
        assert self.running.post(Webhook(MOOLA_PATH, b"not JSON")).status_code == 400
        self.wait("bydesign:post:1", "done")
        self.wait("%L-dead", "dead")
        self.wait("%L-unknown-%", "unknown", 2)

    def checkouts(self):
        moola, fluid = self.sandbox[Moola], self.sandbox[Fluid]
        fluid.faults = [Fault("payment", "checkout-unknown", lose_reply=True)]
        for token in ("checkout-ordered", "checkout-unknown", "checkout-unpaid"):
            page = self.running.call_back(callback(token))["redirect_url"]
            self.facts["references"][token] = page.split("/")[-2]
        self.pay(moola, "checkout-ordered")
        self.pay(moola, "checkout-unknown")
        self.wait("fluid:checkout:checkout-ordered%", "done")
        self.wait("fluid:payment:checkout-unknown%", "unknown")

    def billing(self):
        for user in ("finished", "dead-notice", "in-flight", "waiting", "not-billed", "payer"):
            self.facts["cards"][user] = self.running.register_card(user)
        self.sandbox[Funder].faults = [Fault("notify", "dead-notice", status=400)]
        eventually(lambda: len(self.sandbox[Funder].heard["token-registered"]) >= 5)
        self.bill("finished", "dead-notice")
        self.wait("funder:charge_succeeded:%", "dead")

    def wallets(self):
        running, wallets = self.running, self.facts["wallets"]
        for owner in ("payer", "seller"):
            wallets[owner] = running.act("/v1/wallets", owner=owner, currency="ILS")["id"]
        running.pay("fundings", wallet_id=wallets["payer"], amount_minor=10_000)
        eventually(lambda: self.balance("payer") == 10_000)
        ends = {"from_wallet": wallets["payer"], "to_wallet": wallets["seller"]}
        running.act("/v1/transfers", "transfer", amount_minor=2500, **ends)
        bought = running.pay(
            "purchases", wallet_id=wallets["seller"], buyer="payer", amount_minor=4000
        )
        eventually(lambda: self.balance("seller") == 6500)
        self.sandbox[Cardcom].faults = [Fault("refund", lose_reply=True)]
        running.act(f"/v1/payments/{bought['id']}/refund", amount_minor=300, mode="async")
        self.wait("cardcom:refund:%", "unknown")
        unconfirmed = running.act("/v1/fundings", wallet_id=wallets["payer"], amount_minor=700)
        self.facts["references"]["unconfirmed"] = unconfirmed["id"]

    def shop(self):
        self.sandbox[Shop].faults = [Fault("hear", "dead-notice", status=400)]
        for name, gateway in (
            ("finished", "pesapal"),
            ("dead-notice", "pesapal"),
            ("refund-in-flight", "lemonsqueezy"),
            ("refund-waiting", "lemonsqueezy"),
        ):
            self.open_order(name, gateway)
            self.pay(self.sandbox.gateway(gateway), name)
            eventually(lambda name=name: self.running.order(name)["finance"])
        self.open_order("unpaid", "mpesa")
        self.open_order("unread", "paypal")
        self.wait("%webhook%", "dead")

    def vending(self):
        self.machine = self.running.machine("court")
        self.facts["tcn_url"] = self.machine.tcn_url
        for trade in (
            "dispensed",
            "paid",
            "unpaid",
            "unread",
            "refund-in-flight",
            "refund-waiting",
        ):
            code = asyncio.run(self.machine.ask_for_qr(trade))["CodeUrl"]
            self.facts["references"][f"sale-{trade}"] = order_in(code)
            if trade not in ("unpaid", "unread"):
                self.pay(self.sandbox[MercadoPago], f"sale-{trade}")
                eventually(lambda trade=trade: asyncio.run(self.machine.is_paid(trade)))
        asyncio.run(self.machine.serve("dispensed"))

    def kill_with_calls_in_flight(self):
        """Each receiver has acted, and its answer never comes."""
        running, sandbox = self.running, self.sandbox
        hanging = {
            sandbox[ByDesign]: "save",
            sandbox[Cardcom]: "transact",
            sandbox[MercadoPago]: "refund",
            sandbox.gateway("lemonsqueezy"): "refund",
        }
        for provider, route in hanging.items():
            provider.faults = [Fault(route, delay=_HANG)]
        self.bill("in-flight")
        running.send(payment("in-flight"), order("in-flight"))
        running.pay("fundings", wallet_id=self.facts["wallets"]["payer"], amount_minor=1100)
        running.act("/v1/orders/refund-in-flight/refunds")
        asyncio.run(self.machine.report("refund-in-flight", 1))
        eventually(lambda: sum(provider.busy for provider in hanging) == 5)
        running.roles["sinks"].kill()

    def leave_work_unread(self):
        running = self.running
        self.bill("waiting")
        running.pay("withdrawals", wallet_id=self.facts["wallets"]["payer"], amount_minor=900)
        running.act("/v1/orders/refund-waiting/refunds")
        asyncio.run(self.machine.report("refund-waiting", 1))
        self.pay(self.sandbox[MercadoPago], "sale-unread")
        self.pay(self.sandbox.gateway("paypal"), "unread")
        running.send(payment("unread-by-sink"), order("unread-by-sink"))
        eventually(lambda: not running.ask("status")["lag"]["streams"])
        running.roles["streams"].kill()
        running.send(payment("unread-by-join"), order("unread-by-join"))

    def pay(self, provider, name):
        reference = self.facts["references"][name]
        notices = provider.pay(reference)
        self.running.http.post(f"{provider.url}/buyer/{reference}/pay").raise_for_status()
        self.running.send(*notices)

    def bill(self, *users):
        self.sandbox[Funder].rows = [row(user, self.facts["cards"][user]) for user in users]
        self.running.ask("billing", "run", "--period", PERIOD, "--no-wait")

    def balance(self, owner):
        path = "/v1/wallets/" + self.facts["wallets"][owner]
        return self.running.api("GET", path).json()["balance_minor"]

    def open_order(self, name, gateway):
        running, currency = self.running, "KES" if gateway == "mpesa" else "USD"
        contact = {"phone": "254700000001"}
        running.act("/v1/orders", id=name, total_minor=2500, currency=currency, contact=contact)
        opened = running.act(f"{ROUTES}/{gateway}/init", order_id=name)
        self.facts["references"][name] = reference_in(opened, running.order(name))

    def wait(self, key, state, count=1):
        """Until this many effects whose keys are like `key` have come to rest in this state."""
        query = "SELECT FROM effects WHERE key LIKE %s AND state = %s AND due_at IS NULL"
        with psycopg.connect(self.running.settings["DATABASE_URL"], autocommit=True) as connection:
            eventually(
                lambda: connection.execute(query, (key, state)).rowcount >= count,
                what=f"{key} to be {state}",
                every=0.2,
            )


def record(folder):
    with running_infra(folder, {}) as infra:
        with psycopg.connect(url := infra.settings["DATABASE_URL"]) as connection:
            connection.execute(f"CREATE SCHEMA {site.SCHEMA}")
        url += f"?options=-csearch_path%3D{site.SCHEMA}"
        given = infra.settings | SETTINGS | {"DATABASE_URL": url}
        with unmigrated(given, folder / "roles", folder / "sandbox") as running:
            running.program = unpack_release(folder / "release")
            running.migrate()
            (recording := Recording(running)).play()
            site.save(running, folder / "sandbox", recording.facts)


if __name__ == "__main__":
    with TemporaryDirectory() as temporary:
        record(Path(temporary))
