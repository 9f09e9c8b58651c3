"""Lists and totals on real Kafka: what an older release published, the commands, and the pages."""

import asyncio
import csv
import io
from datetime import UTC, datetime

import pytest
from confluent_kafka import TopicPartition
from playwright.sync_api import expect, sync_playwright

from ops.local.deployment import eventually
from ops.sandbox.webhooks import line, p2m, synced
from paystream.operating import backfill
from paystream.operating.books import open_books
from paystream.operating.payment_totals import totals_in
from paystream.services import Services
from paystream.settings import load_settings
from paystream.totals import add_to_totals
from paystream.typed_times import Span
from schemas.codec import BUILT_IN
from tests.support.payments_topic import payment, payments_topic
from tests.support.system import new_cart, reaches
from tests.support.tools import needed

MARKUP = "=<img src=x onerror=alert(1)>"
AS_AN_OLDER_RELAY = """
    INSERT INTO payment_totals AS t
    VALUES ('2026-03-02 12:00Z', 'carts', 'completed', 'USD', %(n)s, 0)
    ON CONFLICT (minute, flow, kind, currency) DO UPDATE SET count = t.count + excluded.count
"""


async def test_what_an_older_release_publishes_counts_once_or_is_warned_of(
    rig, servers, monkeypatch
):
    async def by_an_older_relay(*names, partition=0):
        topic.publish(*map(payment, names), partition=partition)
        await rig.sql(AS_AN_OLDER_RELAY, n=len(names))

    async def seen():
        async with open_books(rig.services) as books:
            totals = await totals_in(books, Span(), UTC)
        return sum(it["count"] for it in totals["rows"]), " ".join(totals["warnings"])

    async def catch_up():
        await asyncio.gather(*(backfill.Backfill(services).catch_up(asyncio.Event()) for _ in "ab"))

    monkeypatch.setattr(backfill, "_READ_AT_ONCE", 6)
    with payments_topic(servers) as topic:
        async with Services(
            load_settings(rig.values | {"KAFKA_TOPIC_PREFIX": topic.settings.kafka_topic_prefix})
        ) as services:
            await by_an_older_relay("a", "b", "c")
            await by_an_older_relay("d", partition=1)
            topic.publish(payment("a"), b"junk", payment("ours"))
            async with rig.database.transaction() as session:
                await add_to_totals(session, [BUILT_IN.encode(payment("ours"))])
            count, warning = await seen()
            assert count == 1 and "left out: 4. The sinks are reading" in warning
            await catch_up()
            assert await seen() == (5, "")

            await by_an_older_relay("deleted", "kept", partition=1)
            (deletion,) = topic.admin.delete_records([TopicPartition(topic.name, 1, 2)]).values()
            deletion.result()
            await catch_up()
            count, warning = await seen()
            assert count == 6 and "left out: 1. Kafka no longer holds them" in warning


@pytest.fixture(scope="module")
def carts(live):
    """One that is recorded, and one that is paid and has no order, in a currency of their own."""
    began = datetime.now(UTC).isoformat()
    (recorded, order), (waiting, _) = new_cart(), new_cart()
    for token, line_id, amount in ((recorded, "L", "1.250"), (waiting, MARKUP, "1200.500")):
        paid = line(line_id, amount) | {"currency": "KWD"}
        live.send(p2m(token, paid, completed_at="1772475300000"))  # midnight in Nepal
    live.send(synced(recorded, order))
    reaches(live, recorded)
    reaches(live, waiting, "pending")
    return began, recorded, waiting


def test_the_commands_list_total_and_warn(live, carts):
    began, recorded, waiting = carts
    page = live.ask("payments", "list", "--from", began, "--gateway", "moola", "--limit", 1)
    rest = live.command("payments", "list", "--from", began, "--after", page["next"]).stdout
    [first] = (it["reference"] for it in page["rows"])
    [other] = {recorded, waiting} - {first}
    assert f"cart:{other}" in rest and first not in rest
    sheet = live.command("payments", "list", "--from", began, "--status", "waiting", "--csv").stdout
    assert f",1200.500,KWD,{waiting},'{MARKUP}," in sheet

    totals = live.command("payments", "totals", "--timezone", "Asia/Kathmandu", "--csv").stdout
    [row] = (it for it in csv.DictReader(io.StringIO(totals[1:])) if it["currency"] == "KWD")
    assert (row["day"], row["net"], row["unrecorded"]) == ("2026-03-03", "1.250", "1200.500")

    exported = live.command("export", "paid.csv", "--from", began, "--overwrite")
    assert "not yet recorded, and so not in the file: 1 (1200.500 KWD)" in exported.stderr


@pytest.fixture
def page(live):
    found = needed("chromium")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=found)
        opened = browser.new_page(base_url=live.url_of("api"))
        opened.goto("/console")
        opened.get_by_label("Your name").fill("sam")
        opened.get_by_label("The API token").fill(live.settings["PAYSTREAM_API_TOKEN"])
        opened.get_by_role("button", name="Sign in").click()
        yield opened


def fits_a_phone(page):
    page.set_viewport_size({"width": 360, "height": 700})
    widths = page.locator("html, .wide").evaluate_all("all => all.map(it => it.scrollWidth)")
    return max(widths) <= 360


def test_a_chart_and_the_totals_lead_to_payments_and_those_to_timelines(page, carts):
    _, recorded, waiting = carts
    chart = page.locator("figure", has_text="Money in KWD")
    eventually(lambda: page.goto("/console") and chart.count())
    chart.locator("rect").click()
    expect(page.locator("tr", has_text=recorded)).to_contain_text("1.250 KWD")

    page.get_by_role("link", name="Totals").click()
    page.get_by_label("From").fill("2026-03-03")
    page.get_by_label("Time zone").fill("Nepal")
    page.get_by_role("button", name="Show").click()
    expect(page.get_by_role("alert")).to_contain_text("is not a time zone")
    page.get_by_label("Time zone").fill("+05:45")
    page.get_by_role("button", name="Show").click()
    day = page.locator("#days tr", has_text="KWD")
    expect(day).to_contain_text("2026-03-03")
    assert fits_a_phone(page)
    with page.expect_download() as download:
        page.get_by_role("link", name="Download CSV").click()
    assert "2026-03-03,UTC+05:45,moola,KWD,1,1.250," in download.value.path().read_text()

    day.get_by_role("link", name="1,200.500").click()
    expect(page.locator("tr", has_text=waiting)).to_contain_text("paid, not recorded")
    assert (page.get_by_text(recorded).count(), fits_a_phone(page)) == (0, True)
    page.get_by_role("link", name=waiting).click()
    expect(page.locator("h1")).to_contain_text(waiting)
