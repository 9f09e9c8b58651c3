"""The audit log's filters, whose names it vouches for, the sign-in's limit, and edited letters."""

import asyncio
import json

import httpx
import pytest

from api.app import create_app
from ops.sandbox.webhooks import line, p2m, synced
from paystream.dead_letters.store import add_dead_letters
from paystream.services import Services
from schemas.events import DeadLetter
from tests.support.operating import announce_receivers, fields_in, get, post

SAM, KIM = "sams-secret-of-sixteen", "kims-secret-of-sixteen"


@pytest.fixture
def browser(rig):
    """Makes one with no cookies, at an address."""
    app = create_app(rig.services)

    def at(address="198.51.100.1", app=app, **headers):
        transport = httpx.ASGITransport(app, client=(address, 1))
        return httpx.AsyncClient(transport=transport, base_url="http://paystream", headers=headers)

    return at


async def sign_in(client, name, secret):
    form = fields_in(await client.get("/console/sign-in"), "sign-in")
    return await client.post("/console/sign-in", data=form | {"name": name, "secret": secret})


async def act(client, path, **fields):
    form = fields_in(await client.get("/console/audit"), "sign-out")
    return await client.post(f"/console/{path}", data=form | fields | {"reason": "checked"})


async def test_only_a_secret_of_ones_own_makes_a_name_signed_in(rig, browser):
    await sign_in(browser(), "sam", "token")
    rig.set(PAYSTREAM_CONSOLE_USERS=f"sam:{SAM},kim:{KIM},lee:{KIM}")
    await sign_in(browser(), "kim", KIM)
    await sign_in(sam := browser(), "sam", SAM)
    await rig.receive(synced("c", 1), synced("c", 2))
    [review] = await rig.reviews()
    await act(sam, "decide", kind="review", id=review["id"], choice="1")
    await act(sam, "replay", consumer="bydesign")
    await announce_receivers(rig)
    await post(rig, "receivers/cardcom/pause", is_signed_in=True)
    rows = (await get(rig, "audit"))["rows"][::-1]
    assert [(it["actor"], it["is_signed_in"]) for it in rows] == [
        ("sam", False),
        ("kim", False),
        *[("sam", True)] * 3,
        ("sam", False),
    ]
    moments = (await get(rig, "timeline", reference="c"))["moments"]
    assert [it["is_signed_in"] for it in moments if it["actor"]] == [True]


async def test_the_log_is_filtered_by_person_thing_and_date_across_pages(rig):
    await announce_receivers(rig)
    for who, action in (("Ann", "pause"), ("bo", "resume"), ("ann", "pause"), ("ann", "resume")):
        await post(rig, f"receivers/bydesign/{action}", operator=who)
    await post(rig, "receivers/cardcom/pause", operator="bo")
    await rig.sql("UPDATE journal SET at = '2026-03-01T22:30Z' WHERE seq IN (2, 4)")

    async def found(**query):
        page = await get(rig, "audit", limit=1, **query)
        rest = await found(**query | {"before": page["next"]}) if page["next"] else []
        return [row["seq"] for row in page["rows"]] + rest

    day = {"from": "2026-03-02", "until": "2026-03-03"}
    assert await found() == [5, 3, 1, 4, 2]
    assert await found(person="ANN") == [3, 1, 4]
    assert await found(person="bo", thing="ByDesign") == [2]
    assert await found(**day, timezone="Africa/Nairobi") == [4, 2]
    assert await found(**day) == await found(thing="nothing") == []
    assert (await rig.api.get("/v1/audit?from=01/03/2026")).status_code == 400


async def test_failed_sign_ins_are_limited_across_processes_without_locking_others_out(
    rig, browser
):
    await sign_in(regular := browser(), "sam", "token")
    async with Services(rig.settings) as other_process:
        apps = [{}, {"app": create_app(other_process)}]
        guesses = [sign_in(browser(**apps[n % 2]), "sam", f"guess {n}") for n in range(14)]
        statuses = sorted(it.status_code for it in await asyncio.gather(*guesses))
    assert statuses == [401] * 10 + [429] * 4
    refused = await sign_in(browser(), "sam", "token")
    assert (refused.status_code, 0 < int(refused.headers["retry-after"]) <= 60) == (429, True)
    for client, name in ((regular, "sam"), (browser(), "kim"), (browser("198.51.100.2"), "sam")):
        assert (await sign_in(client, name, "token")).status_code == 303

    await rig.sql(
        "INSERT INTO sign_in_failures SELECT f.* FROM sign_in_failures f, generate_series(1, 2)"
    )
    assert (await sign_in(browser(), "kim", "token")).status_code == 429
    behind_a_proxy = browser(**{"X-Forwarded-For": "198.51.100.1, 198.51.100.3"})
    assert (await sign_in(behind_a_proxy, "kim", "token")).status_code == 303

    await rig.sql(
        "INSERT INTO sign_in_failures SELECT f.* FROM sign_in_failures f, generate_series(1, 3)"
    )
    assert (await sign_in(browser("198.51.100.4"), "kim", "token")).status_code == 429
    assert (await sign_in(regular, "sam", "token")).status_code == 303
    await rig.sql("UPDATE sign_in_failures SET at = at - interval '60 s'")
    assert (await sign_in(browser(), "sam", "token")).status_code == 303


async def test_an_edit_that_names_the_payment_is_on_its_timeline_without_values(rig):
    class Topics(list):
        async def publish(self, publications):
            self.extend(publications)

    rig.services.publisher = published = Topics()
    body = json.loads(p2m("c", line("L"), from_account_name="José Example").body)
    payload = json.dumps(body | {"invoice_number": None}, ensure_ascii=False).encode("latin-1")
    about = {"consumer": "ingress", "reason": "bad", "received_at": 1, "route": "/webhooks/moola"}
    async with rig.database.session() as session:
        letter = DeadLetter(id="l", payload=payload, charset="latin-1", **about)
        await add_dead_letters(session, [letter], publish=False)
    facts = (await get(rig, "timeline", reference="l"))["facts"]
    edited = json.loads(facts["payload"]) | {"invoice_number": "NULF-CT:c"}

    for wrong, message in (
        (edited | {"from_account_name": "J… E…"}, "from_account_name: "),
        (edited | {"type": "other"}, "nothing would act on"),
        (facts, "mask"),
    ):
        refusal = await post(rig, "dead-letters/l/mend", body=json.dumps(wrong))
        assert (message in refusal.json()["error"], published) == (True, [])
    await post(rig, "dead-letters/l/mend", body=json.dumps(edited | {"client_uuid": "private"}))
    del rig.services.publisher
    assert [it.event.payer_name for it in published] == ["José Example"]

    await rig.receive(synced("c", 1))
    story = await get(rig, "timeline", reference="c")
    assert [(it["actor"], it["what"]) for it in story["moments"] if it["actor"]] == [
        ("sam", "dead letter l: edited invoice_number, client_uuid")
    ]
    [entry] = (await get(rig, "audit"))["rows"]
    assert "private" not in str([story, entry])
