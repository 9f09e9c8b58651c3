"""What format version 1 stored carries on after `paystream migrate`.

`released/version-1.json` holds what the code of commit 75064f3 left against the sandbox: its rows,
the Avro records that they came from, and the sandbox's side of a refund that was under way.
"""

import json
from pathlib import Path

import pytest

from ops.local.infra import isolated
from ops.sandbox.mercadopago import MercadoPago
from ops.sandbox.webhooks import line, p2m, synced
from paystream.carts.fold import fold_cart
from paystream.checkout.wiring import cart_planner
from paystream.db.migrate import migrate_tables
from paystream.kafka.record import Record
from paystream.services import Services
from paystream.settings import load_settings
from schemas import events
from schemas.codec import BUILT_IN
from schemas.topics import MOOLA_P2M
from sinks.vetoes import VetoWriter
from tests.conftest import HURRIED
from tests.support.judge import AT_ONCE, dispositions, judge
from tests.support.rig import open_rig
from tests.support.shop import PAID, Shop
from tests.support.vending import Stand
from tests.support.wallet import is_sound, money

STORED = json.loads((Path(__file__).parents[1] / "released" / "version-1.json").read_text())
LOG = [BUILT_IN.decode(getattr(events, kind), bytes.fromhex(it)) for kind, it in STORED["log"]]
FINISHED = ("short", "contradicted", "plain")
"""Version 1 posted all three. Today's rules would hold the first two."""


async def load(values):
    migrate_tables(settings := load_settings(values), "0006")
    async with Services(settings) as services, services.database.transaction() as session:
        await session.rows("SET LOCAL session_replication_role = replica")  # as a restore does
        for table, rows in STORED["tables"].items():
            await session.rows(
                f"""INSERT INTO {table} OVERRIDING SYSTEM VALUE
                    SELECT * FROM json_populate_recordset(NULL::{table}, %(rows)s)""",
                rows=json.dumps(rows),
            )
        await session.rows(
            """SELECT setval(oid, 1000) FROM pg_class
               WHERE relkind = 'S' AND relnamespace = current_schema()::regnamespace"""
        )


@pytest.fixture
async def rig(infra):
    with isolated(infra.settings | HURRIED, prefix="") as scratch:
        await load(scratch)
        async with open_rig(scratch) as opened:
            opened.sandbox[MercadoPago].orders |= {
                it["id"]: json.loads(json.dumps(it)) for it in STORED["mercadopago"]
            }
            yield opened


async def test_reading_the_old_log_again_reopens_no_finished_cart(rig):
    async with rig.database.transaction() as session:
        record = Record(MOOLA_P2M, 0, 0, 0, None, None)
        await VetoWriter(rig.settings)(session, [(record, it) for it in LOG])
    async with rig.database.transaction() as session:
        carts = [(fold_cart(t, [it for it in LOG if it.cart_token == t]), None) for t in FINISHED]
        await cart_planner(rig.settings).receive(session, carts, replan=True)
    await rig.settle(p2m("contradicted", line("C", "100.00", "Pending")))
    assert [await rig.status(token) for token in FINISHED] == ["recorded"] * 3
    assert (await rig.reviews(), rig.saved) == ([], ["G"])
    assert [it.reference for it in await rig.outbox("payments.events") if it.flow == "carts"] == [
        "planned"
    ]


async def test_a_finished_cart_still_hears_a_new_word(rig):
    await rig.settle(p2m("plain", line("D", "100.00", "Refunded")))
    assert [it["entity"] for it in await rig.reviews()] == ["cart:plain"]


async def test_unfinished_carts_carry_on_under_todays_rules(rig):
    cost = {"amount": "100.00", "currency_code": "USD"}
    await rig.settle(synced("half", 4, **cost), synced("half-short", 5, **cost))
    assert (sorted(rig.saved), sorted(rig.bydesign.posted)) == (["E", "F", "G"], [4, 6])
    assert [it["entity"] for it in await rig.reviews()] == ["cart:half-short"]


async def test_a_refund_that_was_under_way_keeps_its_idempotency_key(rig):
    await rig.settle()
    sent = rig.sandbox[MercadoPago].calls_to("refund")
    assert {it.headers["x-idempotency-key"] for it in sent} == set(STORED["refund_keys"])
    assert (await Stand(rig).sale()).status == "REFUNDED"


async def test_a_paid_order_and_its_wallet_open_whole(rig):
    order = await Shop(rig).order()
    assert (await Shop(rig).state(), await money(rig, order["wallet_id"])) == (PAID, (2500, 2500))
    assert await is_sound(rig)


async def test_what_the_release_stored_gets_its_disposition(rig):
    rig.set(PAYSTREAM_OVERDUE_SECONDS=AT_ONCE)
    listed = {row["about"] for row in await judge(rig)}
    assert "cart:planned" in listed and not listed & {f"cart:{token}" for token in FINISHED}
    assert {entity.partition(":")[0] for entity in listed} == {"cart", "sale"}
    assert await dispositions(rig, "order:o") == ["finished"]
