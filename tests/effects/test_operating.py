"""Search, timelines, decisions, pauses and restores, over `/v1`."""

import re

import pytest

from api.console import actions, pages
from ops.sandbox.server import Fault
from ops.sandbox.webhooks import card, card_line, line, p2m, synced
from paystream.dead_letters.store import add_dead_letters
from paystream.effects.model import Unknown
from paystream.errors import OperatorError
from paystream.operating import receivers
from paystream.operating.desk import Desk
from paystream.operating.stories import find_story
from paystream.status import backlog
from schemas.events import DeadLetter
from tests.support import wallet as wallets
from tests.support.billing import register
from tests.support.operating import announce_receivers, enter_console, fields_in, get, post
from tests.support.rig import DECISION, until
from tests.support.vending import Stand

AS_RELEASED = "UPDATE journal SET kind = NULL"
REWORDED = "UPDATE journal SET event = 'in other words'"


async def forget(rig, token, order):
    """As after restoring a backup from before the cart was recorded."""
    await rig.settle(p2m(token, line(token)), synced(token, order))
    await rig.sql("TRUNCATE carts, effects, journal, outbox")


async def test_any_reference_finds_its_story(shop):
    rig, stand = shop.rig, Stand(shop.rig)
    await rig.receive(p2m("c", card_line("LINE-1")), card("c", "LINE-1"), synced("c", 700, id=9001))
    attempt = await shop.buy("pesapal", "o", cart_id="c")
    order_id = await stand.sell(await stand.machine(), 880215)
    wallet = (await rig.api.post("/v1/wallets", json={"owner": "pat", "currency": "ILS"})).json()
    sale = "sale:payment-vm_court4-txn_880215"
    for expected, references in {
        "cart:c": [
            "NULF-CT:c",
            "cart:c",
            " line-1 ",
            "TX-c",
            "REF-c",
            "#700",
            "9001",
            "bydesign:post:700",
        ],
        "order:o": ["o", attempt, f"C-{attempt}", f"attempt:pesapal:{attempt}"],
        sale: [sale, order_id.lower(), "880215"],
        "machine:court4": ["court4"],
        f"wallet:{wallet['id']}": ["pat", wallet["id"]],
    }.items():
        for reference in references:
            assert [it["reference"] for it in await get(rig, "search", q=reference)] == [expected]
        assert (await get(rig, "timeline", reference=references[0]))["id"] in expected
    assert [it["reference"] for it in await get(rig, "search", q="c")] == ["cart:c", "order:o"]
    for nothing in ("%", "c' OR '1", "a\0b", "Sam Nobody", "cart:"):
        assert await get(rig, "search", q=nothing) == []

    for reference in ("o", sale):
        moments = (await get(rig, "timeline", reference=reference))["moments"]
        assert {it["kind"] for it in moments} == {"webhook", "call", "state"}
        assert all(it["position"].count(":") == 2 for it in moments if it["kind"] == "webhook")
    cart = await rig.api.get("/v1/timeline?reference=c")
    states = [it["what"] for it in cart.json()["moments"] if it["kind"] == "state"]
    assert states == ["cart: pending", "cart: matched", "cart: recorded"]
    assert not any(private in cart.text for private in ("Pat Example", '4242"', "Sample Way"))


async def test_what_needs_a_person_is_paged_oldest_first_and_each_decision_is_audited(shop):
    rig = shop.rig
    rig.bydesign.faults = [Fault("save", "LOST", status=502), Fault("save", "BAD", status=400)]
    await shop.hear()
    for webhooks in (
        (p2m("a", line("LOST")), synced("a", 1)),
        (synced("b", 2), synced("b", 3)),
        *((p2m(f"c{n}", line("BAD")), synced(f"c{n}", n)) for n in (4, 5)),
    ):
        await rig.receive(*webhooks)
        await shop.rest()
    await shop.hear(*rig.sandbox.gateway("pesapal").dispute(await shop.buy("pesapal")))

    waiting, after = [], {}
    while after is not None:
        page = await get(rig, "decisions", limit=2, **after)
        waiting += page["rows"]
        after = page["next"] and {"after": page["next"]}
    kinds = [it["kind"] for it in waiting]
    assert kinds == ["unknown", "review", "letter", "letter", "held"]
    assert (await get(rig, "timeline", reference="c4"))["decisions"] == [waiting[2]]
    assert (await rig.api.get("/v1/decisions?after=x")).status_code == 400
    async with rig.database.session() as session:
        assert (await backlog(session))["needs_operator"]["held_payments"] == 1
    assert "reviews settle" in (await get(rig, "orders/o"))["waiting_for"][0]

    rig.bydesign.faults = []
    [cause] = (await get(rig, "dead-letters/causes"))["rows"]
    moved = await post(rig, "dead-letters/redrive", consumer="bydesign", cause=cause["cause"])
    assert (
        [it["result"] for it in moved.json()] == ["redriven"] * cause["count"] == ["redriven"] * 2
    )
    await post(rig, "effects/resolve", key=waiting[0]["id"], happened=False, sends=1)
    await post(rig, f"reviews/{waiting[1]['id']}/decide", choice="2")
    assert (await post(rig, f"reviews/{waiting[1]['id']}/decide", choice="3")).status_code == 409
    await Desk(rig.services, DECISION).settle_held(waiting[4]["id"], "completed")
    await shop.rest()
    assert sorted(rig.saved) == ["BAD", "BAD", "LOST"]
    assert (await get(rig, "decisions"))["rows"] == []
    first = await get(rig, "audit", limit=3)
    assert [it["action"] for it in first["rows"]] == [
        "overridden to completed",
        "decided: 2",
        "resolved as not done",
    ]
    rest = await get(rig, "audit", before=first["next"])
    assert {(it["actor"], it["action"]) for it in rest["rows"]} == {("sam", "redriven")}


async def test_a_paused_receiver_gets_no_call_until_it_is_resumed(rig):
    await announce_receivers(rig)
    assert (await post(rig, "receivers/nobody/pause")).status_code == 404
    assert (await post(rig, "receivers/all/pause")).json()["receivers"] == ["bydesign", "cardcom"]
    await rig.receive(p2m("c", line("L")), synced("c", 1))
    assert await rig.claim() == []
    bydesign, cardcom, _ = await get(rig, "receivers")
    assert (bydesign["waiting"], bydesign["is_breaker_open"], cardcom["is_breaker_open"]) == (
        1,
        False,
        True,
    )
    assert any(
        "is paused" in it for it in (await get(rig, "timeline", reference="c"))["waiting_for"]
    )
    await post(rig, "receivers/bydesign/resume")
    await rig.settle()
    assert rig.saved == ["L"]


async def test_a_restored_backup_repeats_a_save_unless_its_effects_are_doubted(rig):
    async def restore_and_replay(token, order):
        await rig.settle(p2m(token, line(token)), synced(token, order))
        await rig.sql("TRUNCATE carts, effects, journal, outbox")
        await rig.receive(p2m(token, line(token)), synced(token, order))

    await restore_and_replay("careless", 1)
    await rig.settle()
    assert rig.saved == ["careless"] * 2

    await announce_receivers(rig)
    await restore_and_replay("careful", 2)
    await rig.receive(p2m("unsent", line("unsent")), synced("unsent", 3))
    desk = Desk(rig.services, DECISION)
    await desk.set_paused("all", True)
    assert await desk.doubt() == 2
    await desk.set_paused("all", False)
    async with rig.runner():
        await until(rig.is_quiet)
    assert (rig.saved[2:], await rig.status("careful")) == (["careful"], "recorded")
    assert [it["entity"] for it in await rig.effects("unknown")] == ["cart:unsent"]


async def test_the_console_is_closed_and_every_form_needs_its_token(rig):
    browser = rig.api
    del browser.headers["Authorization"]
    routes = [(m, r.path) for it in (pages, actions) for r in it.router.routes for m in r.methods]
    assert len(routes) > 10

    async def answers(only=""):
        sent = [
            await browser.request(m, path, data={"csrf": "x"}) for m, path in routes if only in m
        ]
        return {(it.status_code, it.headers.get("location", "").partition("?")[0]) for it in sent}

    async def sign_in(name, secret, **more):
        csrf = re.search(r'"csrf" value="(\w+)', (await browser.get("/console/sign-in")).text)[1]
        form = {"csrf": csrf, "name": name, "secret": secret} | more
        return await browser.post("/console/sign-in", data=form)

    assert await answers() == {(303, "/console/sign-in")}
    assert (await sign_in("sam", "wrong")).status_code == 401
    assert (await sign_in("sam", "token", csrf="")).status_code == 403
    welcome = await sign_in("sam", "token", back="//elsewhere.example/console/")
    assert (welcome.headers["location"], "HttpOnly" in welcome.headers["set-cookie"]) == (
        "/console",
        True,
    )
    assert await answers("POST") == {(403, "")}
    overview = await browser.get("/console")
    assert "Kafka did not answer" in overview.text
    assert "default-src 'none'" in overview.headers["content-security-policy"]

    rig.set(PAYSTREAM_CONSOLE_USERS="sam:a-secret-of-sixteen-or-more")
    assert await answers() == {(303, "/console/sign-in")}
    for name, secret in (("sam", "token"), ("kim", "a-secret-of-sixteen-or-more")):
        assert (await sign_in(name, secret)).status_code == 401
    assert (await sign_in("sam", "a-secret-of-sixteen-or-more")).status_code == 303
    await rig.sql("UPDATE console_sessions SET expires_at = now()")
    assert await answers() == {(303, "/console/sign-in")}


async def test_not_done_given_twice_does_not_answer_for_the_second_send(rig):
    await rig.receive(p2m("c", line("L")), synced("c", 1))

    async def lose_an_answer():
        [claimed] = await rig.claim()
        await rig.report(claimed, Unknown("no answer", needs_person=True))
        return claimed.key

    key = await lose_an_answer()
    await enter_console(rig)
    form = fields_in(await rig.api.get("/console/decisions"), "decide")
    form |= {"choice": "not done", "reason": "checked"}
    await rig.api.post("/console/decide", data=form)
    await lose_an_answer()

    again = await rig.api.post("/console/decide", data=form, follow_redirects=True)
    assert await rig.claim() == []
    assert "Nothing was changed" in again.text
    for sends, status in (({}, 400), ({"sends": 1}, 409), ({"sends": 2}, 200)):
        answer = await post(rig, "effects/resolve", key=key, happened=False, **sends)
        assert answer.status_code == status


async def test_pausing_all_holds_a_receiver_that_the_backup_never_knew(rig):
    desk = Desk(rig.services, DECISION)
    async with rig.database.session() as session:
        await receivers.report(session, ["cardcom"], [])
    await desk.set_paused("all", True)
    await announce_receivers(rig)
    await rig.receive(p2m("c", line("L")), synced("c", 1))
    assert await rig.claim() == []
    paused = {it["name"]: bool(it["paused_at"]) for it in await get(rig, "receivers")}
    assert paused == {"bydesign": True, "cardcom": True, "replays": False}

    for name in ("bydesign", "cardcom"):
        await desk.set_paused(name, False)
    async with rig.database.session() as session:
        assert await receivers.report(session, ["funder"], []) == set()
    with pytest.raises(OperatorError, match="pause all"):
        await desk.doubt()


@pytest.mark.parametrize("journal", [AS_RELEASED, REWORDED], ids=["as released", "reworded"])
async def test_what_is_planned_between_the_doubt_and_the_resume_is_doubted_too(rig, journal):
    await announce_receivers(rig)
    await forget(rig, "forgotten", 1)
    await rig.receive(p2m("unsent", line("unsent")), synced("unsent", 2))
    desk = Desk(rig.services, DECISION)
    await desk.set_paused("all", True)
    await desk.doubt()
    await desk.resolve("bydesign:save:2:unsent", happened=False)
    await rig.sql(journal)
    await rig.receive(p2m("forgotten", line("forgotten")), synced("forgotten", 1))
    await desk.set_paused("all", False)
    await rig.settle()
    assert rig.saved == ["forgotten", "unsent"]

    await desk.set_paused("all", True)  # an ordinary pause
    await rig.receive(p2m("later", line("later")), synced("later", 3))
    await desk.set_paused("all", False)
    await rig.settle()
    assert rig.saved[2:] == ["later"]


async def test_a_review_decided_again_after_a_restore_repeats_no_save(rig):
    await announce_receivers(rig)
    await forget(rig, "c", 1)
    await rig.receive(synced("c", 1), synced("c", 2), p2m("c", line("c")))
    desk = Desk(rig.services, DECISION)
    await desk.set_paused("all", True)
    await desk.doubt()
    await desk.set_paused("all", False)
    [review] = await rig.reviews()
    await desk.decide(review["id"], "1")
    await rig.settle()
    assert (rig.saved, await rig.status()) == (["c"], "recorded")


@pytest.mark.parametrize("is_discarded", [True, False])
async def test_doubting_a_dead_call_leaves_it_to_a_person(rig, is_discarded):
    await announce_receivers(rig)
    rig.bydesign.faults = [Fault("post", status=400)]
    await rig.settle(p2m("c", line("L")), synced("c", 1))
    if is_discarded:
        await post(rig, "dead-letters/discard", consumer="bydesign")
    rig.bydesign.faults, calls = [], len(rig.bydesign.calls)
    desk = Desk(rig.services, DECISION)
    await desk.set_paused("all", True)
    await desk.doubt()
    await desk.set_paused("all", False)
    await rig.settle()
    assert len(rig.bydesign.calls) == calls
    assert [it["kind"] for it in (await get(rig, "decisions"))["rows"]] == ["unknown"]


@pytest.mark.parametrize(
    "body",
    [
        '{"id": "A-1", "Item": [{"Name": "PhoneNumber", "Value": 254700000001}]}',
        '{"id": "A-1", "payer": {"name": {"surname": "Example"}, "tax_id": "254700000001"}}',
        '{"id": "A-1", "user_email": "pat@example.com", "address_line_1": "1 Example Way"}',
        '{"id": "A-1", "phones": ["254700000001"], "note": "for Pat Example',
        '{"id": "A-1"} name=Pat+Example&phone=254700000001',
    ],
)
async def test_a_letter_shows_only_the_values_that_are_known_to_be_harmless(rig, body):
    about = {"consumer": "ingress", "reason": "bad", "received_at": 1, "route": "/webhooks/x"}
    async with rig.database.session() as session:
        letter = DeadLetter(id="l", payload=body.encode(), **about)
        await add_dead_letters(session, [letter], publish=False)
    shown = (await get(rig, "timeline", reference="l"))["facts"]["payload"]
    assert '"id": "A-1"' in shown
    assert not re.search("example|2547", shown, re.IGNORECASE)


async def test_a_story_never_shows_an_instrument(rig):
    await register(rig, "m-1")
    wallet = await wallets.new_wallet(rig, 9000)
    made = (await wallets.post(rig, "withdrawals", wallet_id=wallet, amount_minor=100)).json()
    payee = "paypal-payee-pat@example.com"
    await wallets.post(rig, f"payments/{made['id']}/confirm", instrument_id="cardcom-1")
    await rig.sql("UPDATE payment_transactions SET instrument = %(it)s", it=payee)
    story = await find_story(rig.services, made["id"])
    assert (len(story["transactions"]), payee in str(story)) == (1, False)


async def test_refunds_transfers_reviews_and_lone_fluid_orders_are_found(shop):
    rig = shop.rig
    rig.set(MOOLA_INVOICE_PREFIX="INV")
    await shop.buy("paypal", "INV-7")
    await shop.act("refunds", "INV-7")
    [refund] = await rig.sql("UPDATE order_refunds SET reference = 'R-1' RETURNING id, reference")
    wallet = await wallets.new_wallet(rig, 9000)
    [credit] = await rig.sql("SELECT id FROM ledger_transfers")
    await rig.receive(synced("c", 1), synced("c", 2))
    [review] = await rig.reviews()
    await rig.sql("INSERT INTO fluid_orders VALUES ('9001', false, '')")
    expected = {
        **dict.fromkeys(("INV-7", *refund.values()), "order:INV-7"),
        credit["id"]: f"wallet:{wallet}",
        review["id"]: "cart:c",
        "9001": "fluid-order:9001",
    }
    found = {it: [row["reference"] for row in await get(rig, "search", q=it)] for it in expected}
    assert found == {text: [reference] for text, reference in expected.items()}
    assert [(it["actor"], it["entity"]) for it in (await get(rig, "audit"))["rows"]] == [
        ("api", credit["id"])
    ]
    assert "cart" in (await get(rig, "timeline", reference="9001"))["waiting_for"][0]


async def test_a_long_statement_says_that_it_is_cut(rig):
    wallet = await wallets.new_wallet(rig)
    for _ in range(51):
        await wallets.post(rig, f"wallets/{wallet}/credits", amount_minor=1, reason="a gift")
    assert (await get(rig, "timeline", reference=wallet))["is_cut"]


async def test_bad_fields_in_a_form_are_refused(rig):
    start = f"csrf={(await enter_console(rig))['csrf']}&reason=r"
    for path, fields, status in (
        ("decide", "kind=held&choice=completed&id=%%0000", 303),
        ("decide", "kind=unknown&choice=done&id=k&sends=" + "9" * 5000, 303),
        ("dead-letters", "choice=discard&until=2026-01-01&consumer=c&cause=%%0000", 303),
        ("replay", "consumer=bydesign&cart=" + "x" * 3000, 400),
        ("replay", "consumer=shop&cart=c", 400),
    ):
        answer = await rig.api.post(f"/console/{path}", content=f"{start}&{fields}")
        assert answer.status_code == status


async def test_a_double_click_asks_for_one_replay(rig):
    form = await enter_console(rig) | {"reason": "r"}
    asked = await post(rig, "replays", consumer="bydesign", cart="c", dry_run=True)
    await rig.sql("""UPDATE effects SET state = 'done', due_at = NULL, result = '{"report": {}}'""")
    form["previewed"] = asked.json()["id"]
    clicks = [await rig.api.post("/console/replay", data=form) for _ in range(2)]
    assert len({it.headers["location"] for it in clicks}) == len(await rig.effects("waiting")) == 1
    [newest] = (await get(rig, "audit", limit=1))["rows"]
    assert newest["action"] == "asked for a replay of cart c from earliest"


async def test_a_timeline_reads_the_journal_by_kind_or_by_the_released_wording(shop):
    rig = shop.rig
    await register(rig, "m-1")
    stand = Stand(rig)
    await stand.open(await stand.machine())
    for _ in range(2):
        await rig.sql("UPDATE effects SET due_at = now() WHERE kind = 'watch'")
        await until(
            lambda: rig.sql(
                "SELECT FROM effects WHERE kind = 'watch' AND state = 'waiting' AND due_at > now()"
            )
        )
    await rig.sql("UPDATE effects SET due_at = now() + interval '1 day' WHERE kind = 'watch'")

    async def kinds():
        told = [
            await get(rig, "timeline", reference=ref) for ref in ("m-1", "payment-vm_court4-txn_1")
        ]
        return [sorted(moment["kind"] for moment in timeline["moments"]) for timeline in told]

    stored = await rig.sql("SELECT seq, kind FROM journal")
    assert [row["kind"] for row in stored].count("poll") >= 2
    before = await kinds()
    assert "webhook" in before[0] and before[1] == ["call", "call", "state"]
    await rig.sql(AS_RELEASED)
    assert await kinds() == before
    for row in stored:
        await rig.sql("UPDATE journal SET kind = %(kind)s WHERE seq = %(seq)s", **row)
    await rig.sql(REWORDED)
    assert await kinds() == before
