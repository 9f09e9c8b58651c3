import asyncio

import psycopg
import pytest

from tests.support.rig import until
from tests.support.wallet import is_sound, money, new_wallet, post


async def send(rig, source, target, amount, key=None, path="transfers", **more):
    body = {"from_wallet": source, "to_wallet": target, "amount_minor": amount}
    return await post(rig, path, key, **body, **more)


async def test_a_key_gives_the_first_answer_and_refuses_another_body(rig):
    a, b = await new_wallet(rig, 5000), await new_wallet(rig)
    answers = await asyncio.gather(*(send(rig, a, b, n, "k") for n in (1200, "1200", 1200.0)))
    assert len({answer.text for answer in answers}) == 1
    assert sorted("Idempotency-Hit" in answer.headers for answer in answers) == [False, True, True]
    assert (await send(rig, a, b, 2100, "k")).status_code == 409
    assert await money(rig, b) == (1200, 1200)


async def test_a_key_refused_for_lack_of_funds_stays_refused(rig):
    a, b = await new_wallet(rig), await new_wallet(rig)
    first = await send(rig, a, b, 100, "k")
    await post(rig, f"wallets/{a}/credits", amount_minor=100, reason="top-up")
    again = await send(rig, a, b, 100, "k")
    assert (first.status_code, again.status_code, again.text) == (422, 422, first.text)
    assert "insufficient funds" in first.text
    assert (await send(rig, a, b, 100)).status_code == 201


async def test_bad_requests_name_their_cause_and_change_nothing(rig):
    a, b = await new_wallet(rig, 100), await new_wallet(rig)
    dollars = await new_wallet(rig, currency="usd")
    cases = [
        *(
            (send(rig, a, b, n), 400, "amount_minor")
            for n in (0, -1, 1.5, 10**16, "1,5", True, 1e300)
        ),
        (send(rig, a, dollars, 1), 422, "currency mismatch"),
        (send(rig, a, b, 1, currency="USD"), 422, "currency mismatch"),
        (send(rig, a, a, 1), 422, "the same"),
        (send(rig, a, b, 101), 422, "insufficient funds"),
        (send(rig, "operator:ILS", b, 1), 404, "no wallet"),
        (send(rig, a, b, 1, cvv="123"), 400, "never accepted"),
        (post(rig, "wallets", owner="x", currency="shekels"), 400, "ISO 4217"),
        (rig.api.post("/v1/transfers", json={}), 400, "idempotency-key"),
        (rig.api.post("/v1/transfers", content=b"[" * 99), 400, "JSON"),
        (rig.api.post("/v1/transfers", content=b" " * (2 << 20)), 413, "1 MiB"),
        (rig.api.get("/v1/wallets/a%00b"), 400, "wallet_id"),
    ]
    for request, status, cause in cases:
        answer = await request
        assert (answer.status_code, cause in answer.json()["error"]) == (status, True), answer.text
    assert len(await rig.sql("TABLE ledger_transfers")) == 1


async def test_a_body_as_people_send_it(rig):
    body = '{"Owner": 42, "CURRENCY": " ils ", "note": 1}'.encode("utf-16")
    wallet = (await rig.api.post("/v1/wallets", content=body)).json()
    assert (wallet["owner"], wallet["currency"]) == ("42", "ILS")


async def test_opposite_transfers_at_once_all_finish(rig):
    a, b = await new_wallet(rig, 1000), await new_wallet(rig, 1000)
    answers = await asyncio.gather(*(send(rig, *pair, 7) for pair in [(a, b), (b, a)] * 20))
    assert {answer.status_code for answer in answers} == {201}
    assert (await money(rig, a), await is_sound(rig)) == ((1000, 1000), True)


async def test_a_hold_is_posted_in_part_and_ends_once(rig):
    a, b = await new_wallet(rig, 9000), await new_wallet(rig)
    hold = (await send(rig, a, b, 4800, path="holds")).json()["id"]
    assert (await money(rig, a), await money(rig, b)) == ((9000, 4200), (0, 0))
    assert (await post(rig, f"holds/{hold}/post", amount_minor=4801)).status_code == 422
    await post(rig, f"holds/{hold}/post", amount_minor=3100)
    assert [(await post(rig, f"holds/{hold}/{it}")).status_code for it in ("post", "void")] == [
        422
    ] * 2
    assert (await money(rig, a), await money(rig, b)) == ((5900, 5900), (3100, 3100))


async def test_a_hold_expires(rig):
    a, b = await new_wallet(rig, 100), await new_wallet(rig)
    hold = (await send(rig, a, b, 100, path="holds", expires_in_seconds=1)).json()["id"]
    await until(lambda: rig.sql("SELECT FROM effects WHERE due_at <= now()"))
    assert "expired" in (await post(rig, f"holds/{hold}/post")).text
    await rig.settle()
    assert await money(rig, a) == (100, 100)


async def test_a_reversal_happens_once_and_the_statement_shows_all(rig):
    a, b = await new_wallet(rig, 100), await new_wallet(rig, 100)
    sent = (await send(rig, a, b, 30)).json()["id"]
    answers = [await post(rig, f"transfers/{sent}/reversal", reason="mistake") for _ in range(2)]
    assert [answer.status_code for answer in answers] == [201, 422]
    first = (await rig.api.get(f"/v1/wallets/{a}/statement?limit=2")).json()
    rest = (await rig.api.get(f"/v1/wallets/{a}/statement?before={first['next_before']}")).json()
    entries = first["entries"] + rest["entries"]
    assert [(e["amount_minor"], e["balance_after_minor"]) for e in entries] == [
        (30, 100),
        (-30, 70),
        (100, 100),
    ]
    assert rest["next_before"] is None


async def test_the_database_holds_the_invariants_without_our_code(rig):
    a, b = await new_wallet(rig, 100), await new_wallet(rig)
    hold = (await send(rig, a, b, 40, path="holds")).json()["id"]

    def insert(kind, amount, currency="ILS", refers_to="NULL"):
        return f"""INSERT INTO ledger_transfers
            (id, kind, debit, credit, amount_minor, currency, refers_to, is_recorded, reason)
            VALUES ('x', '{kind}', '{a}', '{b}', {amount}, '{currency}', {refers_to}, false, '')"""

    for statement in (
        insert("transfer", 61),
        insert("hold", 61),
        insert("transfer", -1),
        insert("transfer", 1, "USD"),
        insert("post", 41, refers_to=f"'{hold}'"),
        insert("reversal", 40, refers_to=f"'{hold}'"),
        "UPDATE ledger_accounts SET balance = 5",
        "UPDATE ledger_transfers SET amount_minor = 5",
        "DELETE FROM ledger_entries",
        "TRUNCATE ledger_entries",
        f"INSERT INTO ledger_entries VALUES ('{b}', 1, 'x', 5, 0, 5)",
        "INSERT INTO ledger_accounts (id, currency, balance) VALUES ('rich', 'ILS', 5)",
    ):
        with pytest.raises(psycopg.IntegrityError):
            await rig.sql(statement)
    await rig.sql(insert("transfer", 60))
    assert (await money(rig, a), await is_sound(rig)) == ((40, 0), True)


@pytest.mark.parametrize(
    "tampering",
    [
        "UPDATE ledger_accounts SET balance = balance + 1 WHERE owner IS NOT NULL",
        "UPDATE ledger_accounts SET held = 1",
        "UPDATE ledger_transfers SET amount_minor = 99",
        "UPDATE ledger_entries SET balance_before = 1, balance_after = balance_after + 1",
    ],
)
async def test_the_audit_finds_a_planted_difference(rig, tampering):
    await new_wallet(rig, 100)
    table = tampering.split()[1]
    await rig.sql(f"ALTER TABLE {table} DISABLE TRIGGER USER; {tampering}")
    assert not await is_sound(rig)
