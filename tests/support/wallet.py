"""The wallet API, as a test calls it."""

from paystream.ids import new_id
from paystream.ledger.audit import audit


async def post(rig, path, key=None, /, **body):
    headers = {"Idempotency-Key": key or new_id("key")}
    return await rig.api.post(f"/v1/{path}", json=body, headers=headers)


async def new_wallet(rig, balance=0, owner="m-1", currency="ILS"):
    wallet = (await post(rig, "wallets", owner=owner, currency=currency)).json()["id"]
    if balance:
        await post(rig, f"wallets/{wallet}/credits", amount_minor=balance, reason="opening")
    return wallet


async def money(rig, wallet):
    """The balance, and what is available."""
    found = (await rig.api.get(f"/v1/wallets/{wallet}")).json()
    return found["balance_minor"], found["available_minor"]


async def is_sound(rig):
    return (await audit(rig.database))["differences"] == []
