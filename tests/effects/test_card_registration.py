import re
from decimal import Decimal

import pytest

from ops.sandbox.cardcom import NATIONAL_ID
from ops.sandbox.server import Fault
from paystream.billing.cards import reseal_all, secret_of
from paystream.effects.model import NotYet
from paystream.errors import UnavailableError
from paystream.settings import load_settings
from paystream.vault import Vault
from tests.support.billing import bill, call_back, open_page, register
from tests.support.rig import until


@pytest.fixture
def unhurried(rig):
    """Polls are far apart, so only a callback brings a question."""
    rig.set(PAYSTREAM_RETRY_BASE_SECONDS=600)
    return rig


async def test_init_opens_a_page_that_only_validates_and_echoes_no_secret(rig):
    wanted = {"UserId": "m-1", "amount": 64.9, "coinId": "978", "metadata": {"plan": "a"}}
    answer = (await rig.api.post("/api/payments/init", json=wanted)).json()
    [page] = rig.cardcom.pages.values()
    assert (page["Operation"], page["AdvancedDefinition"]) == (
        "CreateTokenOnly",
        {"JValidateType": 2},
    )
    assert (page["Amount"], page["ISOCoinId"]) == (Decimal("64.90"), 978)
    address, secret = page["WebHookUrl"].split("?secret=")
    assert address == "https://paystream.example/api/payments/callback"
    assert answer["paymentPageUrl"] in answer["iframeHtml"]
    assert not any(private in str(answer) for private in (secret, "sandbox-api"))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"amount": 0}, "above zero"),
        ({"amount": "1.005"}, "decimals"),
        ({"userId": ""}, "userId"),
        ({"userId": "a\0"}, "userId"),
        ({"coinId": 3}, "coinId"),
        ({"successRedirectUrl": "javascript:alert(1)"}, "successRedirectUrl"),
        ({"metadata": {"cvv": "4111"}}, "never accepted"),
        ({"cardNumber": "4111111111111111"}, "never accepted"),
    ],
)
async def test_a_bad_init_reaches_no_page(rig, change, cause):
    answer = await rig.api.post("/api/payments/init", json={"userId": "m", "amount": 1} | change)
    assert (answer.status_code, rig.cardcom.calls) == (400, [])
    assert cause in answer.json()["error"]
    assert "4111" not in answer.text


async def test_eight_callbacks_give_one_card_and_one_exact_notification(unhurried):
    rig = unhurried
    result = rig.cardcom.enter_card(await open_page(rig, "m-20-48"))
    result["TranzactionInfo"] = {"Brand": "MasterCard", "Last4CardDigits": 382}
    for _ in range(2):
        for _ in range(4):
            await call_back(rig, result)
        await rig.settle()
    [heard] = rig.funder.heard["token-registered"]
    assert re.fullmatch(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\dZ", heard.pop("registeredAt"))
    assert heard == {
        "userId": "m-20-48",
        "token": result["TokenInfo"]["Token"],
        "cardType": "MasterCard",
        "last4Digits": "0382",
        "monthlyAmount": Decimal("64.90"),
        "status": "Active",
    }
    assert len(await rig.sql("TABLE cards")) == len(rig.cardcom.calls_to("result")) == 1


async def test_a_forged_success_registers_nothing_and_a_later_real_one_does(unhurried):
    rig = unhurried
    page_id = await open_page(rig)
    await call_back(rig, {"LowProfileId": page_id, "ResponseCode": 0, "TokenInfo": {"Token": "x"}})
    await rig.settle()
    assert (len(rig.cardcom.calls_to("result")), await rig.sql("TABLE cards")) == (1, [])
    await call_back(rig, {"lowprofileid": page_id.upper()} | {"x": rig.cardcom.enter_card(page_id)})
    await rig.settle()
    assert len(rig.funder.heard["token-registered"]) == 1


async def test_a_callback_during_a_question_is_not_lost(unhurried):
    rig = unhurried
    page_id = await open_page(rig)
    await call_back(rig, {"LowProfileId": page_id})
    [asking] = await rig.claim("cardcom")
    await call_back(rig, rig.cardcom.enter_card(page_id))
    await rig.report(asking, NotYet("the answer was read just before"))
    await rig.settle()
    assert len(await rig.sql("TABLE cards")) == 1


async def test_a_page_that_we_never_opened_is_kept_for_review(rig):
    await call_back(rig, {"LowProfileId": "stranger"})
    await rig.settle()
    assert [review["entity"] for review in await rig.reviews()] == ["page:stranger"]
    assert rig.cardcom.calls == rig.funder.calls == []


@pytest.mark.parametrize("field", ["TerminalNumber", "ReturnValue", "Operation"])
async def test_a_result_that_is_not_our_pages_is_kept_for_review(rig, field):
    rig.cardcom.enter_card(await open_page(rig))[field] = 7
    await rig.settle()
    assert f"another {field}" in (await rig.reviews())[0]["reason"]
    assert (await rig.sql("TABLE cards"), rig.funder.calls) == ([], [])


async def test_a_silent_page_is_polled_through_an_outage_until_it_registers(rig):
    page_id = await open_page(rig)
    rig.cardcom.faults = [Fault(status=500, times=1), Fault(lose_reply=True, times=1)]
    async with rig.runner():
        await until(lambda: len(rig.cardcom.calls_to("result")) >= 4)
        rig.cardcom.enter_card(page_id)
        await until(lambda: rig.sql("TABLE cards"))


async def test_polling_ends_and_a_late_callback_still_registers(rig):
    page_id = await open_page(rig)
    await rig.sql("UPDATE card_pages SET created_at = now() - interval '3 days'")
    await rig.settle()
    assert await rig.sql("SELECT status FROM card_pages") == [{"status": "expired"}]
    await call_back(rig, rig.cardcom.enter_card(page_id))
    await rig.settle()
    assert await rig.sql("SELECT status FROM card_pages") == [{"status": "registered"}]


async def test_a_token_rests_nowhere_in_the_clear_and_is_never_logged(rig, capfd):
    [token] = await register(rig, "m-1")
    rig.funder.faults = [Fault("notify", status=400, body=f"Unknown token {token}")]
    await bill(rig)
    assert await rig.sql("TABLE dead_letters")
    tables = await rig.sql("SELECT tablename FROM pg_tables WHERE schemaname = current_schema()")
    stored = str([await rig.sql(f"TABLE {table['tablename']}") for table in tables])
    logged = "".join(capfd.readouterr())
    assert "Failed to notify FUNDER API: Billing success" in logged
    assert "Successfully notified FUNDER API: Token registered" in logged
    assert "FUNDER API returned 1 eligible users" in logged
    for private in (token, NATIONAL_ID, "sandbox-api", "sandbox-key"):
        assert private not in stored + logged


async def test_keys_can_be_rotated(rig):
    [token] = await register(rig, "m-1")
    old, new = rig.values["PAYSTREAM_ENCRYPTION_KEYS"], "second-key-of-sixteen-or-more"
    both, only_new = (
        Vault(load_settings({"PAYSTREAM_ENCRYPTION_KEYS": keys})) for keys in (f"{new}, {old}", new)
    )
    with pytest.raises(UnavailableError, match="PAYSTREAM_ENCRYPTION_KEYS"):
        await secret_of(rig.database, only_new, 1)
    assert await reseal_all(rig.database, both) == 1
    assert (await secret_of(rig.database, only_new, 1)).token == token
