import psycopg
from msgspec.structs import replace

from ops.local.deployment import eventually
from ops.sandbox.cardcom import NATIONAL_ID, Cardcom
from ops.sandbox.funder import Funder, row
from schemas.codec import BUILT_IN
from schemas.topics import PAYMENT_EVENTS, TOPICS
from tests.support.system import events, produce, records


def test_from_the_callback_to_funder_with_no_token_on_any_topic_or_in_any_log(live):
    cardcom, funder = live.sandbox[Cardcom], live.sandbox[Funder]
    token = live.register_card("m-live", "64.90")
    page_id, page = list(cardcom.pages.items())[-1]
    address = page["WebHookUrl"]
    answers = [
        live.http.post(address, json=cardcom.results[page_id]),
        live.http.post(address, data={"LowProfileId": page_id, "Token": token}),
        live.http.get(f"{address}&terminalnumber=1000&lowprofilecode={page_id}"),
        live.http.post(address, json={"Token": token, "Id": NATIONAL_ID}),
        live.http.post(address.partition("?")[0], json=cardcom.results[page_id]),
    ]
    assert [answer.status_code for answer in answers] == [200, 200, 200, 400, 401]

    funder.rows = [row("m-live", token), {"userId": None}]
    result = live.command("billing", "run", "--period", "2027-02")
    assert result.returncode == 0
    assert "1 charges planned (64.90 ILS)" in result.stdout
    assert "eligibleUsers[1]" in result.stdout
    assert "FUNDER API returned 1 eligible users" in result.stderr
    eventually(lambda: any(it["token"] == token for it in funder.heard["billing/success"]))

    story = live.command("show", "m-live").stdout
    assert "succeeded" in story
    on_topics = b"".join(r.value or b"" for topic in TOPICS.values() for r in records(live, topic))
    logs = "".join(role.log.read_text() for role in live.roles.values())
    for private in (token, NATIONAL_ID):
        assert private.encode() not in on_topics
        assert private not in logs + story + result.stderr


def test_a_flow_with_no_settings_is_off(live):
    off = {name: "" for name in live.settings if name.startswith(("CARDCOM_", "FUNDER_"))}
    ingress, api = (live.add(role, f"plain-{role}", **off) for role in ("ingress", "api"))
    for process, path in ((ingress, "/api/payments/callback"), (api, "/api/billing/tokens")):
        process.wait_ready()
        assert process.get(path)[0] == 404
        process.stop()


def test_a_charge_credits_a_wallet_and_a_replay_books_only_what_is_missing(own):
    own.start("ingress", "api", "sinks")
    own.register_card("m-1")
    wallet = own.act("/v1/wallets", owner="m-1", currency="ILS")["id"]
    assert own.act("/api/billing/charge", userId="m-1", amount=5, walletId=wallet)["succeeded"]
    eventually(lambda: own.ask("show", wallet)["balance_minor"] == 500)

    own.roles["sinks"].stop()
    [credited] = events(own, PAYMENT_EVENTS, "m-1")
    produce(own, PAYMENT_EVENTS, b"m-1", BUILT_IN.encode(replace(credited, event_id="unread")))
    for flags, balance in ((["--dry-run"], 500), ([], 1000)):
        assert own.ask("replay", "wallet-credit", *flags)["counts"] == {"new": 1}
        assert own.ask("show", wallet)["balance_minor"] == balance
    assert own.ask("replay", "funder")["counts"] == {"new": 0}

    assert own.command("wallet", "audit").returncode == 0
    with psycopg.connect(own.settings["DATABASE_URL"]) as connection:
        connection.execute("ALTER TABLE ledger_accounts DISABLE TRIGGER USER")
        connection.execute("UPDATE ledger_accounts SET balance = 1")
    assert own.command("wallet", "audit").returncode == 1
