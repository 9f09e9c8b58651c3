"""The rig holds every answer to `/openapi.json`. These are the answers that no other test gets."""

import httpx
import pytest
from jsonschema import Draft202012Validator, ValidationError

from ops.sandbox.server import Fault
from paystream.dead_letters.store import add_dead_letters
from schemas.events import DeadLetter
from schemas.versions import VERSIONS
from tests.support.billing import register
from tests.support.openapi import Document
from tests.support.vending import Stand
from tests.support.wallet import new_wallet, post

WHO = {"operator": "sam", "reason": "checked"}
CARD = {"owner": "m-1", "instrument_id": "cardcom-1", "amount_minor": 700, "currency": "ILS"}


async def test_every_operation_describes_its_answers_and_its_errors(rig):
    document = (await rig.api.get("/openapi.json")).json()
    for schema in document["components"]["schemas"].values():
        Draft202012Validator.check_schema(schema)
    for (method, path), operation in Document(document).operations.items():
        described = operation["responses"]
        assert all(told["content"]["application/json"]["schema"] for told in described.values()), (
            path
        )
        assert any(status.startswith("2") for status in described), path
        if "security" in operation:
            assert {"400", "401", "503"} <= described.keys(), (method, path)
    assert "HTTPValidationError" not in str(document)


@pytest.mark.parametrize("wrong", [{"on_hand": "3"}, {"sku": None}, {"extra": 1}])
async def test_an_answer_that_differs_from_the_document_is_found(rig, wrong):
    document = Document((await rig.api.get("/openapi.json")).json())
    real = await rig.api.put("/v1/stock/mug", json={"on_hand": 3})
    assert document.check(real) == ("PUT", "/v1/stock/{sku}")
    with pytest.raises(ValidationError):
        document.check(httpx.Response(200, json=real.json() | wrong, request=real.request))


async def test_the_registry(rig):
    schema, subject = f"schemas/ids/{VERSIONS[0].id}", "subjects/moola.p2m-value/versions"
    for path in (
        "schemas/types",
        "subjects",
        "config",
        schema,
        f"{schema}/versions",
        subject,
        f"{subject}/1",
    ):
        assert (await rig.api.get(f"/registry/{path}")).status_code == 200
    for path in ("schemas/ids/1", "schemas/ids/1/versions", "subjects/x/versions", f"{subject}/9"):
        assert (await rig.api.get(f"/registry/{path}")).status_code == 404
    for text, status in ((VERSIONS[0].text, 200), (VERSIONS[1].text, 404), ("{", 404), (1, 400)):
        asked = await rig.api.post("/registry/subjects/moola.p2m-value", json={"schema": text})
        assert asked.status_code == status


async def test_effects_dead_letters_and_replays(rig):
    letter = DeadLetter(id="l", consumer="shop", reason="bad", received_at=1, payload=b"x")
    async with rig.database.transaction() as session:
        await add_dead_letters(session, [letter], publish=False)
    assert len((await rig.api.get("/v1/dead-letters")).json()["rows"]) == 1
    asked = (await post(rig, "replays", consumer="shop", dry_run=True, **WHO)).json()["id"]
    assert (await rig.api.get(f"/v1/replays/{asked}")).json()["state"] == "waiting"
    [effect] = (await rig.api.get("/v1/effects")).json()["rows"]
    assert (await post(rig, "effects/cancel", key=effect["key"], **WHO)).status_code == 200
    assert "cancelled" in (await rig.api.get(f"/v1/replays/{asked}")).json()["error"]


async def test_what_follows_a_payment_and_a_decline(rig):
    await register(rig, "m-1")
    funding = await post(rig, "fundings", wallet_id=await new_wallet(rig), amount_minor=700)
    path = f"payments/{funding.json()['id']}"
    async with rig.runner():
        paid = await post(rig, f"{path}/confirm", instrument_id=CARD["instrument_id"])
        assert (await post(rig, f"{path}/refund", amount_minor=100)).status_code == 200
        rig.cardcom.faults = [Fault(status=200, body={"ResponseCode": 4})]
        assert (await post(rig, f"{path}/refund", amount_minor=100)).status_code == 402
        declined = await post(rig, "payment-transactions", operation="authorize", **CARD)
    assert declined.status_code == 402
    shown = await rig.api.get(f"/v1/payment-transactions/{paid.json()['transaction_id']}")
    assert shown.json()["status"] == "success"


async def test_a_sale_with_no_code_yet_and_one_that_gets_none(rig):
    await (stand := Stand(rig)).put()
    stand.mp.faults = [Fault(status=400, body={"errors": [{"code": "property_value"}]})]
    sale = {"vending_machine_id": "court4", "machine_txn_id": "1", "amount_minor": 435_000}
    rig.services.vending._settings = rig.settings.model_copy(
        update={"paystream_api_wait_seconds": 0}
    )
    assert (await rig.api.post("/api/integrations/payments/orders", json=sale)).status_code == 202
    await rig.settle()
    assert (await rig.api.post("/api/integrations/payments/orders", json=sale)).status_code == 402
