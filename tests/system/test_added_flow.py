"""The example flow, named by a setting alone, in real role processes."""

import json
import re
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest

from ops.local.deployment import deployment, eventually
from ops.local.infra import isolated
from paystream.effects.transitions import MAX_LOOKUPS
from tests.support.openapi import Document

EXAMPLES = Path(__file__).parents[2] / "examples"


class Issuer(BaseHTTPRequestHandler):
    """It loses its first answer about a voucher named `lost`."""

    def do_POST(self):
        voucher = json.loads(self.rfile.read(int(self.headers["Content-Length"])))["id"]
        keys = self.server.keys.setdefault(voucher, [])
        keys.append(self.headers["Idempotency-Key"])
        if (voucher, len(keys)) != ("lost", 1):
            self.send_response(self.server.statuses.get(voucher, 201))
            self.end_headers()

    def log_message(self, *_):
        pass


@pytest.fixture(scope="module")
def issuer():
    with ThreadingHTTPServer(("127.0.0.1", 0), Issuer) as server:
        server.keys, server.statuses = {}, {}
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture(scope="module")
def running(servers, issuer, tmp_path_factory):
    added = {
        "PAYSTREAM_EXTRA_FLOWS": "vouchers:VOUCHERS",
        "FLOW_VOUCHERS_URL": f"http://127.0.0.1:{issuer.server_port}/vouchers",
    }
    with pytest.MonkeyPatch.context() as patch, isolated(servers) as scratch:
        patch.syspath_prepend(EXAMPLES)
        patch.setenv("PYTHONPATH", str(EXAMPLES))
        with deployment(scratch | added, tmp_path_factory.mktemp("vouchers")) as running:
            running.start("api", "sinks")
            yield running


def buy(running, voucher):
    assert (
        running.act("/v1/vouchers", id=voucher, amount_minor=2500, currency="eur")["id"] == voucher
    )


def get(running, path, **query):
    return running.api("GET", path, params=query).raise_for_status().json()


def issued(running, voucher):
    def probe():
        timeline = get(running, "/v1/timeline", reference=voucher)
        return timeline if timeline["facts"]["issued_at"] else None

    return eventually(probe, what=f"voucher {voucher}")


def test_it_appears_in_search_the_timeline_status_and_the_console(running, issuer):
    buy(running, "lost")
    timeline = issued(running, "lost")
    assert [moment["what"] for moment in timeline["moments"]] == [
        "voucher-issuer issue: unknown",
        "voucher-issuer issue: lookup done",
    ]
    assert len(issuer.keys["lost"]) == 2 and len(set(issuer.keys["lost"])) == 1
    assert [found["reference"] for found in get(running, "/v1/search", q="LOST")] == [
        "voucher:lost"
    ]
    assert running.ask("show", "voucher-issuer:issue:lost")["amount_minor"] == 2500

    status = running.api("GET", "/v1/status")
    assert Document(get(running, "/openapi.json")).check(status)
    assert status.json()["vouchers"]["issued"] >= 1
    assert "Vouchers\nissued: " in running.command("status").stdout

    console = running.url_of("api") + "/console"
    sign_in(running, console)
    page = running.http.get(f"{console}/search?q=lost", follow_redirects=True).text
    assert 'Voucher <span class="id">lost</span>' in page and "25.00 EUR" in page
    eventually(lambda: '">vouchers</span>' in running.http.get(console).text, what="its chart")
    assert "<td>voucher-issuer</td>" in running.http.get(console).text

    report = running.ask("reconcile", "--flow", "vouchers")
    assert [(row["flow"], row["against"]) for row in report["agreed"]] == [("vouchers", "log")]


def test_its_refused_call_is_a_dead_letter_that_can_be_redriven(running, issuer):
    issuer.statuses["refused"] = 422
    buy(running, "refused")
    [letter] = eventually(lambda: get(running, "/v1/timeline", reference="refused")["decisions"])
    assert letter["reason"] == "vouchers: The issuer answered 422"
    issuer.statuses.clear()
    running.act("/v1/dead-letters/redrive", ids=[letter["id"]], operator="sam", reason="mended")
    assert issued(running, "refused")["decisions"] == []


@pytest.mark.parametrize("status", [202, 500])
def test_a_call_that_stays_unclear_goes_to_a_person_whose_word_is_booked(running, issuer, status):
    issuer.statuses[voucher := f"unclear-{status}"] = status
    buy(running, voucher)
    [unknown] = eventually(lambda: get(running, "/v1/timeline", reference=voucher)["decisions"])
    assert (unknown["kind"], len(issuer.keys[voucher])) == ("unknown", 1 + MAX_LOOKUPS)
    eventually(lambda: get(running, "/v1/decisions")["rows"][-1]["amount_minor"] == 2500)
    who = {"operator": "sam", "reason": "seen at the issuer"}
    running.act("/v1/effects/resolve", key=unknown["id"], happened=True, **who)
    assert [it["disposition"] for it in issued(running, voucher)["dispositions"]] == ["finished"]
    assert issued(running, voucher)["waiting_for"] == []


def sign_in(running, console):
    form = running.http.get(f"{console}/sign-in").text
    fields = dict(re.findall(r'type="hidden" name="(\w+)" value="([^"]*)"', form))
    secret = running.settings["PAYSTREAM_API_TOKEN"]
    running.http.post(f"{console}/sign-in", data=fields | {"name": "sam", "secret": secret})
