"""The console in headless Chromium, and one trace through every role."""

import csv
import io
import json
import re
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest
from playwright.sync_api import expect, sync_playwright

from ops.local.deployment import ROLES, deployment, eventually
from ops.local.infra import isolated
from ops.sandbox.bydesign import ByDesign
from ops.sandbox.server import Fault
from ops.sandbox.webhooks import card, card_line, checkout, line, p2m, synced
from schemas.topics import MOOLA_P2M
from tests.support.system import caught_up, new_cart, paid, reaches, records, saves
from tests.support.tools import needed

MARKUP = '<img src=x onerror="document.title=1"><script>document.title=1</script>'

expect.set_options(timeout=60_000)


class Collector(BaseHTTPRequestHandler):
    def do_POST(self):
        body = self.rfile.read(int(self.headers["Content-Length"]))
        self.server.batches += ExportTraceServiceRequest.FromString(body).resource_spans
        self.send_response(200)
        self.end_headers()

    def log_message(self, *_):
        pass


@pytest.fixture(scope="module")
def collector():
    with ThreadingHTTPServer(("127.0.0.1", 0), Collector) as server:
        server.batches = []
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture(scope="module")
def running(servers, collector, tmp_path_factory):
    """Its own, because these tests pause a receiver and count what waits."""
    traced = {"OTEL_EXPORTER_OTLP_ENDPOINT": f"http://127.0.0.1:{collector.server_port}"}
    with (
        isolated(servers) as scratch,
        deployment(scratch | traced, tmp_path_factory.mktemp("console")) as it,
    ):
        it.start(*ROLES)
        yield it


@pytest.fixture(scope="module")
def browser():
    found = needed("chromium")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=found)


@pytest.fixture
def page(browser, running):
    with browser.new_context(base_url=running.url_of("api")) as context:
        opened, asked = context.new_page(), []
        opened.on("request", lambda request: asked.append(request.url))
        opened.goto("/console/decisions")
        opened.get_by_label("Your name").fill("sam")
        opened.get_by_label("The API token").fill(running.settings["PAYSTREAM_API_TOKEN"])
        opened.get_by_role("button", name="Sign in").click()
        expect(opened.locator("h1")).to_have_text("Needs a person")
        yield opened
        assert all(url.startswith(running.url_of("api") + "/console") for url in asked)


def search(page, reference):
    page.get_by_label("Reference").fill(reference)
    page.get_by_role("button", name="Search").click()


def submit(form, choice, reason="checked"):
    form.get_by_label("Decision").select_option(choice)
    form.get_by_label("Reason").fill(reason)
    form.get_by_role("button").click()


def fits_a_phone(page):
    page.set_viewport_size({"width": 360, "height": 700})
    return page.locator("html").evaluate("it => it.scrollWidth") <= 360


def test_one_search_and_one_click_move_a_lost_save_on(page, running):
    token, order = new_cart()
    running.sandbox[ByDesign].faults = [Fault("save", token, status=502, times=1)]
    running.send(
        p2m(token, line(MARKUP), from_account_name=f"{MARKUP} Surname"), synced(token, order)
    )
    eventually(lambda: any("resolve" in it for it in running.cart(token).get("waiting_for", ())))
    search(page, f"TX-{token}")
    [record] = [it for it in records(running, MOOLA_P2M) if it.key == token.encode()]
    timeline = page.locator(".timeline")
    expect(timeline).to_contain_text(
        f"moola.p2m, partition {record.partition}, offset {record.offset}"
    )
    expect(timeline).to_contain_text("ByDesign answered 502")
    assert fits_a_phone(page)

    submit(page.locator(".waits form"), "not done", MARKUP)
    expect(page.get_by_role("status")).to_have_text("Decided: not done.")
    eventually(lambda: (running.cart(token)["post"] or {}).get("state") == "done")
    page.reload()
    expect(page.locator(".rests")).to_contain_text("waiting for nothing")
    expect(timeline.locator(".operator")).to_contain_text(MARKUP)
    expect(page.locator("dl")).to_contain_text("<… s…")
    assert ("Surname" in page.content(), page.locator("img, script").count()) == (False, 0)
    assert (page.title(), len(saves(running, order))) == (f"Cart {token} · Paystream", 1)

    page.get_by_role("link", name="Audit log").click()
    expect(page.locator("tr").nth(1)).to_contain_text(re.compile(r"sam\s*resolved as not done"))
    eventually(lambda: page.goto("/console") and page.get_by_text("Money in USD").count())
    assert (page.locator("svg rect").count() > 0, fits_a_phone(page)) == (True, True)


def test_dead_letters_are_grouped_masked_paged_and_moved(page, running):
    for number in range(27):
        lines = [line("ok")] * (number % 2) + [line("L", "1,5")]
        running.post(p2m(f"bad-{number}", *lines, from_account_name=f"{MARKUP} Surname"))
    eventually(
        lambda: page.goto("/console/dead-letters") and page.get_by_text("27 letters").count()
    )
    page.get_by_text("27 letters").click()
    page.get_by_role("link", name="Next page").click()
    expect(page.get_by_role("checkbox")).to_have_count(2)
    page.get_by_role("checkbox").first.check()
    submit(page.locator("main form"), "redrive")
    expect(page.get_by_role("status")).to_contain_text("is still unusable")
    page.locator("main a.id").first.click()
    expect(page.locator("dl")).to_contain_text('"from_account_name": "[redacted]"')
    assert ("Surname" in page.content(), fits_a_phone(page)) == (False, True)

    page.goto("/console/dead-letters")
    late = running.post(p2m("late", line("L", "1,5"))).json()["dead_letter"]
    eventually(lambda: running.api("GET", f"/v1/search?q={late}").json())
    submit(page.locator("main form"), "discard")
    expect(page.get_by_role("status")).to_have_text("Discarded: 27.")
    expect(page.get_by_text("1 letter")).to_be_visible()


def test_many_lost_saves_are_looked_up_and_decided_in_a_spreadsheet(page, running, tmp_path):
    carts, bydesign = [new_cart() for _ in range(3)], running.sandbox[ByDesign]
    unknown = "/v1/effects?needs_person=true"
    bydesign.faults = [Fault("save", "MANY", status=502, times=3)]
    for number, (token, order) in enumerate(carts):
        running.send(p2m(token, line(f"MANY-{number}", f"1{number}.50")), synced(token, order))
    eventually(lambda: len(running.api("GET", unknown).json()["rows"]) == 3)
    page.get_by_role("link", name="Unknown outcomes", exact=True).first.click()
    row = page.get_by_role("row").filter(has_text="MANY-1")
    expect(row).to_contain_text(re.compile(rf"{carts[1][1]}\s*MANY-1\s*11.50 USD"))
    assert fits_a_phone(page)

    row.get_by_role("checkbox").check()
    page.get_by_label("Decision").select_option("not done")
    page.get_by_role("button", name="Preview", exact=True).click()
    expect(page.locator("h2")).to_have_text("1 to be sent again (11.50 USD)")
    assert (fits_a_phone(page), saves(running, carts[1][1])) == (True, [])
    page.get_by_label("Reason").fill("not on the order")
    page.get_by_role("button", name="Apply to 1").click()
    expect(page.get_by_role("status")).to_contain_text("Applied: 1 to be sent again")

    asked = running.ask("effects", "look-up", "--all")
    assert asked["summary"] == "2 to be looked up (23.00 USD)"
    eventually(lambda: len(running.api("GET", unknown).json()["rows"]) == 2)
    with page.expect_download() as download:
        page.get_by_role("link", name="Download").click()
    text = download.value.path().read_text("utf-8-sig")
    printed = running.command("effects", "list", "--needs-person", "--csv").stdout
    assert printed == "\ufeff" + text
    header, *rows = csv.reader(io.StringIO(text))
    for cells in rows:
        cells[header.index("decision")] = "Done" if "MANY-0" in cells else "Not done"
    file = tmp_path / "filled.csv"
    with file.open("w", encoding="utf-16", newline="") as opened:
        csv.writer(opened, delimiter="\t").writerows([header, *rows])
    summary = "1 done (10.50 USD), 1 to be sent again (12.50 USD)"
    assert running.ask("effects", "decide", file, "--reason", "seen")["summary"] == summary
    page.get_by_label("The filled-in file").set_input_files(file)
    page.get_by_role("button", name="Preview the file").click()
    page.get_by_label("Reason").fill("from their export")
    page.get_by_role("button", name="Apply to 2").click()
    expect(page.get_by_role("status")).to_have_text(f"Applied: {summary}.")
    for token, _ in carts:
        reaches(running, token, "recorded")
    assert running.ask("effects", "decide", file, "--reason", "again", "--yes")["changed"] == 0
    assert [len(saves(running, order)) for _, order in carts] == [0, 1, 1]

    page.get_by_role("link", name="Audit log").click()
    page.get_by_label("Person").fill("SAM")
    page.get_by_label("From").fill("1h")
    page.get_by_role("button", name="Filter").click()
    page.get_by_text(summary).click()
    expect(page.locator("details[open] li")).to_have_count(2)
    assert fits_a_phone(page)


def test_a_masked_letter_is_mended_and_bydesign_gets_the_real_values(page, running, tmp_path):
    (first, order), (second, other_order) = new_cart(), new_cart()
    letter = running.post(p2m(first, line("L", "1,5"))).json()["dead_letter"]
    running.send(synced(first, order), synced(second, other_order), p2m(second, card_line("C")))
    eventually(lambda: running.api("GET", f"/v1/search?q={letter}").json())
    search(page, f"letter:{letter}")
    page.get_by_role("link", name="Mend its body").click()
    shown = page.get_by_label("Body").input_value()
    for body in (shown.replace("from_account_name", "payer"), shown):
        assert "Pat Example" not in page.content()
        page.get_by_label("Body").fill(body.replace("1,5", "1.50"))
        page.get_by_label("Reason").fill("Moola shows 1.50")
        page.get_by_role("button", name="Redrive").click()
        if body != shown:
            expect(page.get_by_role("alert")).to_contain_text("payer: the letter has no value")
            assert fits_a_phone(page)
    expect(page.get_by_role("status")).to_have_text("Mended and redriven.")
    reaches(running, first, "recorded")
    search(page, f"cart:{first}")
    expect(page.locator(".timeline .operator")).to_contain_text(
        re.compile(r"typed sam.*edited payment_details\[0\].amount\s*Moola", re.DOTALL)
    )
    [save] = saves(running, order)
    assert (save["CardHolderName"], "redacted" in str(save)) == ("Pat Example", False)

    whole = card(second, "C")
    nameless = whole._replace(body=whole.body.replace(b'"id"', b'"line_id"'))
    letter = running.post(nameless).json()["dead_letter"]
    shown = running.command("dlq", "show", letter, "--body").stdout
    (tmp_path / "body").write_text(shown.replace('"line_id"', '"id"'), "utf-16")
    assert running.ask("dlq", "list", "--until", "2020-01-01", "--timezone", "Asia/Tokyo") == []
    running.ask("dlq", "redrive", letter, "--body", tmp_path / "body")
    reaches(running, second, "recorded")
    [save] = saves(running, other_order)
    assert save["PaymentToken"] == json.loads(whole.body)["payment_instrument_uuid"] not in shown


def test_pause_preview_replay_and_sign_out(page, running):
    token, order = new_cart()
    for choice in ("pause", "resume"):
        page.goto("/console")
        page.get_by_label("Receiver").select_option("bydesign")
        submit(page.locator("#receivers form"), choice)
        expect(page.get_by_role("status")).to_have_text(f"{choice.capitalize()}d: bydesign.")
        if choice == "pause":
            running.send(*paid(token, order))
            reaches(running, token, "matched")
            gauge = b'receiver_paused{receiver="bydesign"} 1'
            eventually(lambda gauge=gauge: gauge in running.roles["sinks"].get("/metrics")[1])
            assert saves(running, order) == []
    eventually(lambda: (running.cart(token)["post"] or {}).get("state") == "done")

    page.get_by_role("link", name="Replay").click()
    page.get_by_label("Only this cart").fill(token)
    page.get_by_role("button", name="Preview").click()
    expect(page.locator("dl")).to_contain_text(re.compile(r"new effects\s*0\s*already done\s*2"))
    page.get_by_label("Reason").fill("to be sure")
    page.get_by_role("button", name="Replay").click()
    expect(page.get_by_text("The replay has ended")).to_be_visible()
    actions = [(it["actor"], it["action"]) for it in running.ask("audit")]
    assert {("sam", "replayed from earliest"), ("sam", "paused")} <= set(actions)
    assert len(saves(running, order)) == 1

    cookies = page.context.cookies()
    page.get_by_role("button", name="Sign out").click()
    expect(page.locator("h1")).to_have_text("Sign in")
    page.context.add_cookies(cookies)
    page.goto("/console")
    expect(page.locator("h1")).to_have_text("Sign in")


def test_the_command_line_audits_what_it_reveals_corrects_and_begins(running, tmp_path):
    token, _ = new_cart()
    letter = running.post(p2m(token, line("L", "1,5"), note="for Pat")).json()["dead_letter"]
    assert "Pat" not in running.ask("dlq", "show", letter)["payload"]
    assert "for Pat" in running.ask("dlq", "show", letter, "--reveal")["payload"]
    running.post(p2m(token, line("M", "1,5")))
    assert "Only the oldest 1" in running.command("dlq", "list", "--limit", 1).stderr
    (tmp_path / "body").write_bytes(p2m(token, line("L", "1.5")).body)
    running.ask("dlq", "redrive", letter, "--body", tmp_path / "body")
    running.ask("replay", "bydesign", "--cart", token, "--from", "latest")

    page = running.command("audit", "--limit", 2, "--json")
    newest = json.loads(page.stdout)
    assert newest[1]["action"] == f"asked for a replay of cart {token} from latest"
    assert f"--before {newest[1]['seq']}" in page.stderr
    redriven, revealed = running.ask("audit", "--limit", 2, "--before", newest[1]["seq"])
    assert ("corrected body" in redriven["reason"], revealed["action"]) == (True, "revealed")


def test_the_command_line_lists_and_settles_held_payments(running):
    assert running.ask("reviews", "held") == []
    refused = running.command("reviews", "settle", "op_1", "completed", "--reason", "won")
    assert (refused.returncode, "there is no payment" in refused.stderr) == (1, True)


def test_one_trace_follows_a_webhook_to_its_outside_calls(running, collector):
    token, order = new_cart()
    running.send(p2m(token, line("L")), checkout(token, order))
    caught_up(running, "streams", "bydesign")
    running.send(synced(None, order, id=order))

    def ancestry():
        spans = {
            span.span_id: (batch.resource, span)
            for batch in list(collector.batches)
            for scope in batch.scope_spans
            for span in scope.spans
        }
        at = next((key for key, (_, it) in spans.items() if f"post:{order}" in str(it)), None)
        path = []
        while at in spans:
            resource, span = spans[at]
            path.append((re.search(r"paystream-(\w+)", str(resource))[1], span.name))
            at = span.parent_span_id
        return path[::-1] if at == b"" else None

    path = eventually(ancestry)
    assert list(dict.fromkeys(path)) == [
        ("ingress", "webhook fluid"),
        ("streams", "join"),
        ("sinks", "plan bydesign"),
        ("sinks", "call bydesign post"),
    ]
    assert "Pat Example" not in str(collector.batches)
    assert "traceparent" not in running.sandbox[ByDesign].calls[-1][1].headers
