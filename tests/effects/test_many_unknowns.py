"""Many unknown outcomes at once: their rows, another lookup, and decisions from a file."""

import asyncio
import csv
import io

from msgspec.structs import replace

from ops.sandbox.webhooks import line, p2m, synced
from paystream.checkout.plan import intent
from paystream.effects.model import Refused, Unknown
from paystream.effects.store import PlainPlanner
from paystream.operating.desk import Desk
from tests.support import wallet as wallets
from tests.support.billing import bill, eligible_user
from tests.support.operating import announce_receivers, enter_console, fields_in, get, post
from tests.support.rig import DECISION
from tests.support.vending import Stand

LOST = Unknown("no answer", needs_person=True)


async def lose(rig, receiver="bydesign", arrives=lambda _: False):
    """Every call that is due gets no answer."""
    claimed = await rig.claim(receiver)
    for call in claimed:
        if arrives(call):
            await rig.perform(call)
        await rig.report(call, LOST)
    return [call.key for call in claimed]


async def outage(rig, count, **more):
    for n in range(1, count + 1):
        await rig.receive(p2m(f"c{n}", line(f"L{n}", f"{n}.50")), synced(f"c{n}", n))
    return await lose(rig, **more)


async def sheet(rig):
    answer = await rig.api.get("/v1/effects?needs_person=true&format=csv")
    return list(csv.DictReader(io.StringIO(answer.content.decode("utf-8-sig"))))


async def decide(rig, rows, dry_run=False):
    text = io.StringIO()
    writer = csv.DictWriter(text, list(rows[0]), delimiter=";")
    writer.writeheader()
    writer.writerows(rows)
    return await post(rig, "effects/decide", csv=text.getvalue(), dry_run=dry_run)


def said(rows, *decisions):
    return [row | {"decision": word} for row, word in zip(rows, decisions, strict=True)]


async def test_a_row_has_the_amount_and_order_of_that_very_call(rig):
    await rig.receive(p2m("c", line("A", "10.25"), line("B;=1", "5", "Pending")), synced("c", 700))
    await lose(rig)
    await lose(rig)
    await rig.receive(p2m("c", line("A", "99")))
    for rows in (
        (await get(rig, "decisions", kind="unknown"))["rows"],
        (await get(rig, "effects", state="unknown"))["rows"],
    ):
        facts = {(it["order"], it["line"], it["amount_minor"], it["currency"]) for it in rows}
        assert facts == {("700", "A", 1025, "USD"), ("700", "B;=1", 500, "USD")}
    rows = await sheet(rig)
    assert [(it["line"], it["amount"]) for it in rows] == [("A", "10.25"), ("B;'=1", "5.00")]
    assert (await decide(rig, said(rows, "done", "done"))).json()["changed"] == 2


async def test_every_flow_says_what_its_calls_are_for_and_none_is_resent(shop):
    rig, stand = shop.rig, Stand(shop.rig)
    await shop.buy("paypal", "o")
    await shop.act("refunds", "o", amount_minor=300)
    await stand.sell(await stand.machine(), 7)
    await eligible_user(rig)
    await bill(rig)
    paying = {"owner": "m-1", "instrument_id": "cardcom-1", "currency": "ILS"}
    await wallets.post(
        rig, "payment-transactions", operation="authorize", amount_minor=700, **paying
    )
    await shop.rest()
    to_fluid = intent("fluid", "payment", "t", "checkout:t", {"paid": "12.5", "currency": "USD"})
    async with rig.database.transaction() as session:
        await PlainPlanner().want(session, [replace(to_fluid, due_in=600)])
    await rig.sql(
        """UPDATE effects SET state = 'unknown', due_at = NULL
           WHERE kind IN ('refund', 'create', 'charge', 'execute', 'payment')"""
    )
    rows = (await post(rig, "effects/look-up", all=True, dry_run=True)).json()["rows"]
    assert [(it["amount_minor"], not it["left"]) for it in rows] == [
        (300, False),
        (435_000, False),
        (6490, True),
        (700, True),
        (1250, False),
    ]
    assert (rows[0]["order"], rows[2]["order"][:10]) == ("o", "ORDER-m-1-")


async def test_looking_up_again_finds_what_arrived_and_sends_nothing(rig):
    keys = await outage(rig, 3, arrives=lambda call: call.entity != "cart:c3")
    assert (await post(rig, "effects/look-up", all=True, dry_run=True)).json()["changed"] == 3
    assert await rig.claim() == []
    asked = (await post(rig, "effects/look-up", receiver="bydesign")).json()
    assert asked["summary"] == "3 to be looked up (7.50 USD)"
    await rig.settle()
    assert rig.saved == ["L1", "L2"]
    assert [it["key"] for it in await sheet(rig)] == keys[2:]

    await post(rig, "effects/look-up", keys=keys[2:])
    [lookup] = await rig.claim()
    await rig.report(lookup, Refused("there is no such call"))
    assert await rig.claim() == []
    assert "`not done` sends it again" in (await sheet(rig))[0]["reason"]

    await post(rig, "effects/resolve", key=keys[2], happened=False, sends=1)
    [resent] = await rig.claim()
    await rig.report(resent, Unknown("no answer"))
    [row] = await rig.sql("UPDATE effects SET due_at = now() WHERE state = 'unknown' RETURNING *")
    assert not row["only_looks"]


async def test_what_cannot_be_asked_about_stays_with_a_person(rig):
    await rig.receive(p2m("posted", line("P")), synced("posted", 9))
    [save] = await rig.claim()
    await rig.report(save, await rig.perform(save))
    [post_key] = await lose(rig)
    await rig.receive(p2m("posted", line("P"), kyc="DECLINE"))
    await outage(rig, 1)

    async def reasons():
        rows = (await post(rig, "effects/look-up", all=True)).json()["rows"]
        return " / ".join(row["left"] for row in rows)

    await announce_receivers(rig)
    await post(rig, "receivers/bydesign/pause")
    assert "would send it again" in await reasons() and "is paused" in await reasons()
    await post(rig, "receivers/bydesign/resume")
    rig.set(BY_DESIGN_PAYMENT_LISTING="false")
    assert "BY_DESIGN_PAYMENT_LISTING is off" in await reasons()
    assert (await post(rig, "effects/look-up", keys=[post_key, "no\0such"])).status_code == 409

    await decide(rig, said(await sheet(rig), "not done", ""))
    assert await rig.claim() == []  # the Post is overtaken, whatever a person says of it


async def test_a_file_is_previewed_and_is_one_audit_entry_but_on_every_timeline(rig):
    keys = await outage(rig, 3)
    rows = said(await sheet(rig), "Done", "NOT_DONE", "")
    rows[0]["result"] = "31,001.00"
    preview = (await decide(rig, rows, dry_run=True)).json()
    assert preview["summary"] == "1 done (1.50 USD), 1 to be sent again (2.50 USD)"
    assert (len(await sheet(rig)), (await get(rig, "audit"))["rows"]) == (3, [])

    answers = await asyncio.gather(decide(rig, rows), decide(rig, rows))
    assert sorted(it.json()["changed"] for it in answers) == [0, 2]
    await rig.settle()
    assert (rig.saved, (await rig.effects("done"))[0]["result"]) == (["L2"], "31001")
    [entry] = (await get(rig, "audit"))["rows"]
    assert [(it["subject"], it["action"]) for it in entry["parts"]] == [
        (keys[0], "resolved as done"),
        (keys[1], "resolved as not done"),
    ]
    [part] = (await get(rig, "audit", thing="TX-c2"))["rows"]
    assert (part["subject"], part["part_of"]) == (keys[1], entry["entity"])
    assert (await get(rig, "audit", thing=part["part_of"]))["rows"] == [entry]
    moments = (await get(rig, "timeline", reference="c1"))["moments"]
    assert [(it["actor"], it["detail"]) for it in moments if it["actor"]] == [("sam", "checked")]


async def test_a_bad_row_is_named_and_nothing_is_applied(rig):
    await outage(rig, 2)
    good, other = said(await sheet(rig), "not done", "done")
    for change, message in (
        ({"decision": "done?"}, "decision: write done or not done"),
        ({"decision": "", "result": "7"}, "decision: write done or not done"),
        ({"sends": ""}, "sends: it is not a whole number"),
        ({"sends": "2"}, "it is at send 1"),
        ({"key": "bydesign:save:2:l2"}, "there is no such call"),
        ({"key": good["key"]}, "an earlier row says something else"),
        ({"result": "1.23457E+15"}, "a spreadsheet has rounded it"),
        ({"result": "31.001"}, "31.001 is ambiguous"),
        ({"result": "[redacted]"}, "it holds a mask"),
        ({"decision": "not done", "result": "7"}, "a result goes with done"),
    ):
        error = (await decide(rig, [good, other | change])).json()["error"]
        assert "line 3: " in error and message in error
    assert (await rig.claim(), len(await sheet(rig))) == ([], 2)


async def test_an_old_file_or_page_covers_no_later_send(rig):
    [key] = await outage(rig, 1)
    await enter_console(rig)
    page = await rig.api.get("/console/unknowns")
    everything = fields_in(page, "unknowns/preview") | {"scope": "all", "choice": "not done"}
    preview = await rig.api.post("/console/unknowns/preview", data=everything)
    form = fields_in(preview, "unknowns/apply") | {"reason": "checked"}
    rows = said(await sheet(rig), "not done")

    await rig.api.post("/console/unknowns/apply", data=form)
    assert await lose(rig) == [key]
    again = await rig.api.post("/console/unknowns/apply", data=form, follow_redirects=True)
    assert "it is now at send 2" in again.text
    assert "line 2" in (await decide(rig, rows)).json()["error"]
    assert (await rig.api.post("/console/unknowns/preview", data=everything)).status_code == 400
    assert await rig.claim() == []


async def test_a_file_from_before_a_restore_sends_nothing(rig):
    """The backup has the first send. The file may have led to a second since."""
    await outage(rig, 1)
    old = said(await sheet(rig), "not done")
    await announce_receivers(rig)
    await post(rig, "receivers/all/pause")
    await Desk(rig.services, DECISION).doubt()
    assert "before the database was restored" in (await decide(rig, old)).json()["error"]
    listed = await get(rig, "effects")
    ruling = {"key": old[0]["key"], "sends": 1, "happened": False, "restore": listed["restore"]}
    assert (await post(rig, "effects/decide", decisions=[ruling], dry_run=True)).json()["changed"]
    assert (await decide(rig, said(await sheet(rig), "not done"))).json()["changed"] == 1


async def test_an_upload_that_is_no_sheet_gets_a_page_that_says_why(rig):
    form = await enter_console(rig)
    for data, message in (
        (b"", "it is empty"),
        (b"PK\x03\x04", "it is a workbook"),
        (b"key,decision\nk,done\n", "a column named sends"),
        (b"key,sends,decision\n" + b"k,1,done\n" * 1001, "over 1000 decisions"),
        (b"x" * (1 << 20), "over 1 MiB"),
    ):
        page = await rig.api.post("/console/unknowns/preview", data=form, files={"file": data})
        assert (page.is_client_error, message in page.text) == (True, True)


async def test_a_save_whose_lookups_have_not_ended_is_warned_of_and_can_be_looked_up_now(rig):
    await outage(rig, 1, arrives=lambda _: True)
    rows = said(await sheet(rig), "not done")
    await rig.sql("UPDATE effects SET due_at = now() + interval '1 hour'")
    assert "a lookup may yet find 1" in (await decide(rig, rows, dry_run=True)).json()["summary"]
    await enter_console(rig)
    form = fields_in(await rig.api.get("/console/unknowns"), "unknowns/preview")
    assert "1 to be looked up" in (await rig.api.post("/console/unknowns/preview", data=form)).text

    assert (await post(rig, "effects/look-up", all=True)).json()["changed"] == 1
    await rig.settle()

    assert (rig.saved, await rig.status("c1")) == (["L1"], "recorded")


async def test_one_payment_id_is_not_taken_for_two_saves(rig):
    keys = await outage(rig, 2)
    rows = [it | {"result": "31001"} for it in said(await sheet(rig), "done", "done")]
    assert "the id of an earlier row" in (await decide(rig, rows)).json()["error"]

    await decide(rig, rows[:1])

    refusal = await post(rig, "effects/resolve", key=keys[1], happened=True, result="31001")
    assert f"the id of {keys[0]}" in refusal.json()["error"]
