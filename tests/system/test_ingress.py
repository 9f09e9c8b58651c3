import hmac
import re
import time
from pathlib import Path

import psutil
import pytest

from ops.local.deployment import eventually
from ops.local.process import is_listening
from ops.sandbox.bydesign import ByDesign
from ops.sandbox.server import Fault
from ops.sandbox.webhooks import (
    FLUID_PATH,
    MOOLA_PATH,
    Webhook,
    card,
    card_line,
    checkout,
    line,
    p2m,
    synced,
)
from schemas.topics import DEAD_LETTERS, FLUID_EXTERNAL_ID, MOOLA_P2M, UNHANDLED
from tests.support.system import events, log_entries, new_cart, records


def post(running, webhook, headers, role="ingress"):
    url = running.roles[role].url + webhook.path
    return running.http.post(url, content=webhook.body, headers=headers)


def test_an_acknowledged_webhook_is_on_its_topic_with_its_body(live):
    token, order = new_cart()
    payment = p2m(token, line("L"), kyc="REVIEW")
    paths = (MOOLA_PATH, "/webhooks/moola/p2m", "/webhooks/moola/")
    assert [live.post(payment._replace(path=path)).status_code for path in paths] == [202] * 3
    found = events(live, MOOLA_P2M, token)
    assert [event.raw_body for event in found] == [payment.body] * 3
    assert len({event.event_id for event in found}) == 1

    live.send(synced(token, order)._replace(path="/webhook"), checkout(token, 1))
    assert [e.source for e in events(live, FLUID_EXTERNAL_ID, token)] == ["WEBHOOK", "CHECKOUT"]


def test_a_bad_signature_is_refused_counted_and_not_stored(live):
    token, order = new_cart()
    payment, fluid = p2m(token, line("L")), synced(token, order)
    old = str(int(time.time()) - 400)
    secret = live.settings["FLUID_WEBHOOK_SECRET"]
    stale = hmac.new(secret.encode(), f"{old}.".encode() + fluid.body, "sha256").hexdigest()
    attempts = [
        (payment, {}),
        (payment, {"X-Moola-Signature": "é".encode()}),
        (payment, p2m(token, line("L", "1.00")).headers(live.settings)),
        (fluid, {"X-Fluid-Token": secret}),
        (fluid, {"X-Fluid-Timestamp": old, "X-Fluid-Signature": stale}),
        (fluid, fluid.headers(live.settings) | {"X-Fluid-Timestamp": old}),
        (checkout(token, 1), {}),
    ]

    def refused():
        metrics = live.roles["ingress"].get("/metrics")[1].decode()
        counts = re.findall(r'total{outcome="bad_signature",provider="fluid"} (\d+)', metrics)
        return sum(map(int, counts))

    before = refused()
    assert {post(live, *attempt).status_code for attempt in attempts} == {401}
    eventually(lambda: refused() == before + 4)
    for topic in (MOOLA_P2M, FLUID_EXTERNAL_ID, DEAD_LETTERS["ingress"]):
        assert not any(token.encode() in (record.value or b"") for record in records(live, topic))

    def shown():
        rows = live.api("GET", "/v1/status").json()["webhooks_not_taken"]
        return {(it["provider"], it["outcome"]): it["count"] for it in rows}

    eventually(lambda: shown().get(("fluid", "bad_signature")) == before + 4)
    logged = [it for it in log_entries(live.roles["ingress"]) if it["event"] == "webhook refused"]
    assert 0 < sum(it["provider"] == "fluid" for it in logged) < before + 4


def test_the_other_signature_header_in_capitals(live):
    payment = p2m(new_cart()[0])
    signature = payment.headers(live.settings)["X-Moola-Signature"].upper()
    assert post(live, payment, {"X-Webhook-Signature": signature}).status_code == 202


def test_an_unusable_body_is_answered_400_and_kept(live):
    bad = p2m(new_cart()[0], line("L", "abc"))
    answer = live.post(bad)
    assert answer.status_code == 400
    assert "payment_details[0].amount" in answer.json()["error"]
    [letter] = events(live, DEAD_LETTERS["ingress"], answer.json()["dead_letter"])
    assert (letter.payload, letter.reason) == (bad.body, answer.json()["error"])


def test_another_kind_is_kept_as_unhandled(live):
    other = p2m(new_cart()[0], transaction_type="p2b")
    assert live.post(other).json() == {"status": "unhandled"}
    assert any(other.body in record.value for record in records(live, UNHANDLED))


def test_the_size_limit(live):
    padding = (1 << 20) - len(p2m("at-limit", pad="").body)
    assert live.post(p2m("at-limit", pad="x" * padding)).status_code == 202
    assert live.post(p2m("at-limit", pad="x" * (padding + 1))).status_code == 413
    chunks = (b"x" * 65536 for _ in range(32))
    assert post(live, Webhook(MOOLA_PATH, chunks), {}).status_code == 413


@pytest.mark.parametrize(
    ("method", "path", "status"),
    [
        ("GET", MOOLA_PATH, 405),
        ("POST", "/other", 404),
        ("GET", "/up", 200),
        ("POST", f"{FLUID_PATH}/checkout/", 404),
    ],
)
def test_other_requests(live, method, path, status):
    assert live.http.request(method, live.roles["ingress"].url + path).status_code == status


def test_rotation_and_a_missing_secret(live):
    settings = {"MOOLA_WEBHOOK_SECRET": "new", "MOOLA_WEBHOOK_SECRET_PREVIOUS": "old"}
    ingress = live.add("ingress", "rotating", FLUID_WEBHOOK_SECRET="", **settings)
    ingress.wait_ready()
    payment, fluid = p2m(new_cart()[0]), synced(*new_cart())
    assert [
        post(live, payment, payment.headers({"MOOLA_WEBHOOK_SECRET": s}), "rotating").status_code
        for s in ("new", "old", "older")
    ] == [202, 202, 401]
    refused = post(live, fluid, fluid.headers({"FLUID_WEBHOOK_SECRET": ""}), "rotating")
    assert (refused.status_code, "FLUID_WEBHOOK_SECRET" in refused.text) == (503, True)
    ingress.stop()
    assert "FLUID_WEBHOOK_SECRET is not set" in log_entries(ingress)[0]["event"]
    assert ingress.exit_code == 0


def test_workers_share_a_port_and_their_counts_outlive_them(live):
    ingress = live.add("ingress", "workers", options=("--workers", "3"))
    ingress.wait_ready()
    first, sent = psutil.Process(ingress.pid), []

    def post_one():
        payment = p2m(new_cart()[0])
        headers = payment.headers(live.settings) | {"Connection": "close"}
        sent.append(post(live, payment, headers, "workers").status_code)

    def counted():
        page = ingress.get("/metrics")[1].decode()
        return re.findall(r'webhooks_total{outcome="accepted",provider="moola"} (\d+)', page)

    def have_started(count):
        return sum(it["event"] == "started" for it in log_entries(ingress)) == count

    post_one()  # the others are still starting, and must not take it
    eventually(lambda: have_started(3))
    one, other = first.children()
    for answering in (one, other):
        frozen = [it for it in (first, one, other) if it is not answering]
        for process in frozen:
            process.suspend()
        eventually(lambda frozen=frozen: all(it.status() == "stopped" for it in frozen))
        post_one()
        assert counted() == [str(len(sent))]
        for process in frozen:
            process.resume()
    one.kill()
    eventually(lambda: have_started(4))
    assert (sent, counted()) == ([202] * 3, ["3"])

    others, folder = first.children(), Path(first.environ()["PROMETHEUS_MULTIPROC_DIR"])
    ingress.stop()
    assert (ingress.exit_code, folder.exists()) == (0, False)
    assert [it.is_running() for it in others] == [False, False]


def test_workers_give_up_the_port_when_the_first_is_killed(live, tmp_path):
    ingress = live.add("ingress", "orphans", options=("--workers", "2"), TMPDIR=str(tmp_path))
    ingress.wait_ready()
    eventually(lambda: sum(it["event"] == "started" for it in log_entries(ingress)) == 2)
    ingress.kill()
    eventually(lambda: not is_listening(ingress.port))
    refused = live.command("run", "sinks", "--workers", "2")
    assert (refused.returncode, "is for the ingress" in refused.stderr) == (2, True)


def test_card_and_personal_data_stay_out_of_logs_and_reports(live):
    token, order = new_cart()
    instrument = "feedface-instrument"
    details = card(token, "L", "x", card_number_last4="7391", payment_instrument_uuid=instrument)
    echo = f"Bad card 7391, 0331, {instrument}, of Pat Example"
    live.sandbox[ByDesign].faults.append(Fault("save", token, status=400, body=echo))
    live.send(details, p2m(token, card_line("L")), synced(token, order))
    unusable = live.post(details._replace(body=details.body.replace(b'"L"', b"null")))
    eventually(lambda: live.cart(token).get("status") == "failed")

    [refused] = live.ask("dlq", "list", "--matching", "Bad card")
    shown = [
        live.command("show", token).stdout,
        live.command("dlq", "show", refused["id"]).stdout,
        live.command("dlq", "show", unusable.json()["dead_letter"]).stdout,
        live.command("tail", "moola.card-details", "moola.carts", "bydesign.dlq").stdout,
    ]
    assert all(token in text for text in shown)
    logged = [e for role in live.roles.values() for e in log_entries(role)]
    shown += [f"{e.get('reason')} {e.get('error')} {e['event']}" for e in logged]
    assert "Bad card" in "".join(shown[4:])
    for private in ('"7391"', "'7391'", " 7391", " 0331", "3/2031", instrument, "Pat Example"):
        assert private not in "".join(shown)
    assert instrument in live.command("dlq", "show", refused["id"], "--reveal").stdout
