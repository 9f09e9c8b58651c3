"""From HTTP to ByDesign and back to the operator, on the shared deployment."""

from datetime import UTC, datetime
from functools import partial

import pytest
from confluent_kafka.schema_registry import SchemaRegistryClient
from confluent_kafka.schema_registry.avro import AvroDeserializer
from confluent_kafka.serialization import MessageField, SerializationContext
from msgspec.structs import replace

from ops.local.deployment import ROLES, eventually
from ops.sandbox.bydesign import ByDesign
from ops.sandbox.fluid import Fluid, callback
from ops.sandbox.mercadopago import ACCOUNTS, BALLBOX, signed
from ops.sandbox.moola import Moola
from ops.sandbox.server import Fault
from ops.sandbox.webhooks import card, checkout, line, p2m, synced
from paystream.carts.fold import fold_cart
from schemas.codec import BUILT_IN
from schemas.events import DeadLetter
from schemas.topics import (
    DEAD_LETTERS,
    MOOLA_CARTS,
    MOOLA_P2M,
    PAYMENT_EVENTS,
    READERS,
    TOPICS,
)
from tests.support.events import event
from tests.support.system import events, new_cart, paid, produce, reaches, records, saves

JUNK = b"\xffnot avro"


def test_a_cart_is_saved_posted_announced_and_shown(live):
    token, order = new_cart()
    live.send(*paid(token, order), *paid(token, order))
    eventually(lambda: order in live.sandbox[ByDesign].posted)
    [announced] = eventually(lambda: events(live, PAYMENT_EVENTS, token))
    assert (announced.kind, announced.amount_minor, announced.currency) == (
        "completed",
        6450,
        "USD",
    )
    assert len(saves(live, order)) == 1
    story = live.ask("show", f"NULF-CT:{token}")
    assert (story["status"], story["lines"][0]["save"]["state"]) == ("recorded", "done")


def test_the_api_is_closed_without_the_token(live):
    url = live.roles["api"].url + "/v1/carts/any"
    for headers in ({}, {"Authorization": "Bearer wrong"}, {"Authorization": "Bearer é".encode()}):
        assert live.http.get(url, headers=headers).status_code == 401
    assert [live.api("GET", f"/v1/carts/{t}").status_code for t in ("any", "a%00b")] == [404, 404]


@pytest.mark.parametrize("role", ROLES)
def test_every_role_reports_its_health(live, role):
    pages = [live.roles[role].get(path) for path in ("/healthz", "/readyz", "/metrics")]
    assert [status for status, _ in pages] == [200] * 3
    assert b"process_cpu_seconds_total" in pages[2][1]


def test_a_fluid_event_without_a_token_is_shown_waiting_and_joined_later(live):
    token, order = new_cart()

    def is_listed():
        waiting = live.ask("status")["unlinked_fluid_orders"]
        return f"F{order}" in [row["fluid_order_id"] for row in waiting]

    live.send(synced(None, order, id=f"F{order}"), p2m(token, line("L")))
    eventually(is_listed)
    live.send(checkout(token, f"F{order}"))
    reaches(live, token)
    assert not is_listed()


def test_poison_on_every_topic_becomes_a_dead_letter_and_stock_tools_read_the_rest(live):
    token, order = new_cart()
    read_by_us = {topic for topics in READERS.values() for topic in topics}
    for topic in read_by_us:
        produce(live, topic, b"poison" if topic is PAYMENT_EVENTS else token.encode(), JUNK)
    produce(live, MOOLA_P2M, None, None)
    live.send(p2m(token, line("L")), synced(None, order, id=order), checkout(token, order))
    live.send(p2m(token, type="other"), card(token, "L"))
    live.register_card(token)
    wallet = live.act("/v1/wallets", owner=token, currency="ILS")["id"]
    assert live.pay("fundings", wallet_id=wallet, amount_minor=100)["state"] == "Confirmed"
    live.buy(token, "lemonsqueezy")
    live.send(signed("ORDUNKNOWN", b"{}", ACCOUNTS[BALLBOX].webhook_secret))
    live.sandbox[Fluid].faults.append(Fault("payment", f"{token}-b", status=422))
    page = live.call_back(callback(f"{token}-b"))["redirect_url"]
    live.send(*live.sandbox[Moola].pay(page.split("/")[-2]))
    assert live.post(p2m(token, line("L", "NaN"))).status_code == 400
    assert live.http.post(live.url_of("ingress") + "/webhooks/moola").status_code == 401
    reaches(live, token)

    def poisoned_topics():
        values = [r.value for t in DEAD_LETTERS.values() for r in records(live, t)]
        letters = [BUILT_IN.decode(DeadLetter, value) for value in values if value != JUNK]
        return {letter.topic for letter in letters if letter.payload == JUNK}

    eventually(lambda: poisoned_topics() == {topic.name for topic in read_by_us})
    eventually(lambda: events(live, PAYMENT_EVENTS, token))

    def good_values(topic):
        return [r.value for r in records(live, topic) if r.value not in (None, JUNK)]

    registry = SchemaRegistryClient({"url": live.roles["api"].url + "/registry"})
    deserialize = AvroDeserializer(registry)
    for topic in TOPICS.values():
        name = live.settings["KAFKA_TOPIC_PREFIX"] + topic.name
        values = eventually(partial(good_values, topic), 20, topic.name)
        read = [deserialize(v, SerializationContext(name, MessageField.VALUE)) for v in values]
        assert set(read[-1]) == set(topic.record.__struct_fields__)
        assert any(isinstance(value, datetime) for value in read[-1].values())
        assert registry.get_latest_version(f"{name}-value").schema_id == int.from_bytes(
            values[-1][:5]
        )


def test_a_record_that_decodes_but_cannot_be_planned_fails_no_other(live):
    (token, _), (good, order) = new_cart(), new_cart()
    cart = fold_cart(token, [event(p2m(token, line("L")))])
    odd_payment = replace(cart.payments[0], lines=(replace(cart.lines[0], currency="???"),))
    produce(
        live, MOOLA_CARTS, good.encode(), BUILT_IN.encode(replace(cart, payments=(odd_payment,)))
    )
    live.send(*paid(good, order))
    reaches(live, good)
    assert live.ask("dlq", "list", "--consumer", "bydesign", "--matching", "'???' is not")


def test_an_unusable_body_can_be_replaced_by_a_corrected_one(live, tmp_path):
    token, order = new_cart()
    live.send(synced(token, order))
    letter = live.post(p2m(token, line("L", "12,50"))).json()["dead_letter"]
    again = live.command("dlq", "redrive", letter)
    assert (again.returncode, "still unusable" in again.stdout) == (1, True)

    (tmp_path / "fixed.json").write_bytes(p2m(token, line("L", "12.50")).body)
    live.ask("dlq", "redrive", letter, "--body", tmp_path / "fixed.json")
    assert reaches(live, token)["lines"][0]["amount"] == "12.50"
    assert live.ask("dlq", "show", letter)["state"] == "redriven"


def test_a_body_is_redriven_after_the_parser_is_mended(live):
    token, order = new_cart()
    wrong = live.add("ingress", "wrong-currency", MOOLA_DEFAULT_CURRENCY="JPY")
    wrong.wait_ready()
    payment = p2m(token, line("L") | {"currency": None})
    headers = payment.headers(live.settings)
    assert live.http.post(wrong.url + payment.path, content=payment.body, headers=headers).is_error
    wrong.stop()
    live.send(synced(token, order))
    assert len(live.ask("dlq", "redrive", "--matching", "JPY has 0")) == 1
    reaches(live, token)


def test_discarding_needs_a_selection_and_keeps_the_letter(live):
    letter = live.post(synced(new_cart()[0], "not-a-number")).json()["dead_letter"]
    assert live.command("dlq", "discard", "--reason", "oops").returncode == 1
    live.ask("dlq", "discard", "--matching", "external_id", "--reason", "a test order")
    assert [row["id"] for row in live.ask("dlq", "list", "--state", "discarded")] == [letter]


def test_an_unknown_and_a_review_are_settled_from_the_command_line(live):
    token, order = new_cart()
    live.sandbox[ByDesign].faults.append(Fault("save", token, status=502, times=1))
    live.send(*paid(token, order))
    key = f"bydesign:save:{order}:L-{order}"
    eventually(lambda: any("resolve" in it for it in live.cart(token).get("waiting_for", ())))
    assert key in [row["key"] for row in live.ask("effects", "list", "--state", "unknown")]
    live.ask("effects", "resolve", key, "--not-done", "--by", "sam", "--reason", "[bold]not there")
    reaches(live, token)
    assert "[bold]not there" in live.command("show", token).stdout

    live.send(p2m(token, line("LATE")))
    [review] = eventually(lambda: live.cart(token)["reviews"])
    assert review["id"] in live.command("reviews", "list").stdout
    live.ask("reviews", "decide", review["id"], "save", "--reason", "a real top-up")
    eventually(lambda: len(saves(live, order)) == 2)


def test_send_finds_the_provider_and_tail_starts_at_a_time(live, tmp_path):
    began = datetime.now(UTC).isoformat()
    token, order = new_cart()
    files = [tmp_path / "payment.json", tmp_path / "order.json"]
    for file, webhook in zip(files, paid(token, order), strict=True):
        file.write_bytes(webhook.body.decode().encode("utf-16"))
    assert [row["path"] for row in live.ask("send", *files)] == [
        "/webhooks/moola",
        "/webhooks/fluid",
    ]
    reaches(live, token)
    assert live.ask("tail", "moola.p2m", "--from", began)["value"]["cart_token"] == token


@pytest.mark.parametrize(
    ("role", "settings", "named"),
    [
        ("sinks", {"DATABASE_URL": ""}, "DATABASE_URL"),
        ("api", {"DATABASE_URL": "mysql://u:hunter2@127.0.0.1/db"}, "DATABASE_URL"),
        ("ingress", {"KAFKA_PARTITIONS": "0"}, "KAFKA_PARTITIONS"),
        ("streams", {"KAFKA_TOPIC_PREFIX": "never-migrated."}, "paystream migrate"),
    ],
)
def test_a_wrong_setting_stops_start_up_by_name(live, role, settings, named):
    process = live.add(role, "misconfigured", **settings)
    del live.roles["misconfigured"]
    assert eventually(lambda: process.exit_code) == 2
    said = process.log.read_text()
    process.log.unlink()
    assert named in said
    assert "Traceback" not in said
    assert "hunter2" not in said
