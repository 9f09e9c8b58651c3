"""Requests as people type them."""

import re
from urllib.parse import quote

import pytest

from tests.support.wallet import new_wallet, post

ORDER = {"id": "o", "total_minor": 800, "currency": "KES"}


async def create(rig, **more):
    return await rig.api.post("/v1/orders", json=ORDER | more)


def minor_fields(document):
    """Each route with a body that has one, and that body with a gap for the amount."""
    schemas = document["components"]["schemas"]
    for path, methods in document["paths"].items():
        for method, operation in methods.items():
            for model in re.findall(r"schemas/(\w+)", str(operation.get("requestBody"))):
                for name in (it for it in schemas[model]["properties"] if it.endswith("_minor")):
                    gap = '{"1": GAP}' if name == "prices_minor" else "GAP"
                    yield method, re.sub(r"\{\w+\}", "x", path), name, f'{{"{name}": {gap}}}'


async def test_every_field_of_minor_units_refuses_what_may_be_major_units(rig):
    fields = list(minor_fields((await rig.api.get("/openapi.json")).json()))
    assert len(fields) > 12
    nested = "post", "/v1/orders", "items.0.amount_minor", '{"items": [{"amountMinor": GAP}]}'
    for method, path, name, body in (*fields, nested):
        for amount in ('"800.00"', "800.00", "800.5", "8e2", '"800,00"'):
            answer = await rig.api.request(method, path, content=body.replace("GAP", amount))
            assert f"{name}: it counts minor units" in answer.json()["error"], path
    await rig.api.put("/v1/stock/s", json={"on_hand": 2})
    made = await create(rig, total_minor="800", items=[{"sku": "s", "quantity": 2.0}])
    assert made.json()["total_minor"] == 800


async def test_an_id_that_is_accepted_can_be_read_back(rig):
    await create(rig, id="A")
    ids = ("INV/2026/17", "A/release", "A/refunds", "a?b#c", "5%", "a%2Fb", "é .", "/a//", "a/../b")
    for name in ids:
        path = quote(name, safe="")
        assert (await create(rig, id=name)).status_code == 201
        assert (await rig.api.get(f"/v1/orders/{path}")).json()["id"] == name
        assert (await post(rig, f"orders/{path}/release")).json()["id"] == name
        await rig.api.put(f"/v1/stock/{path}", json={"on_hand": 1})
        assert (await rig.api.get(f"/v1/stock/{path}")).json()["sku"] == name
    assert (await rig.api.get("/v1/orders/INV/2026/17")).json()["id"] == "INV/2026/17"
    assert (await rig.api.post("/v1/orders/A%2Frelease")).status_code == 405
    assert (await rig.api.get("/v1/orders/5%25/", follow_redirects=True)).json()["id"] == "5%"
    assert (await create(rig, id="..")).status_code == 400
    await rig.sql("UPDATE orders SET id = '..' WHERE id = 'A'")
    assert (await rig.api.get("/v1/orders/%2E%2E")).json()["id"] == ".."


async def test_such_an_order_is_paid_and_refunded(shop):
    await shop.buy("paypal", name := "INV/17/refunds?#%")
    assert (await shop.act("refunds", name, "k")).json()["status"] == "done"


async def test_contacts(shop):
    rig, phones = shop.rig, ("(0712) 345678", "+254 (0) 712 345678", "00254712345678")
    for phone in (*phones, "\u202a0712.345.678\u202c", 254712345678):
        contact = {"phone": phone, "email": "", "channel": "WhatsApp"}
        order = (await create(rig, id=ascii(phone), contact=contact)).json()["id"]
        assert (await shop.call("mpesa/init", order, phone="")).status_code == 200
    stored = await rig.sql("SELECT contact FROM orders")
    assert {it["contact"].pop("phone") for it in stored} == {
        "0712345678",
        "+254712345678",
        "254712345678",
    }
    assert all(it["contact"] == {"channel": "whatsapp"} for it in stored)

    await create(rig)
    await rig.sql("""UPDATE orders SET contact = '{"phone": "0712 345-678"}' WHERE id = 'o'""")
    assert (await create(rig, contact={"phone": "0712 345-678"})).status_code == 200
    assert (await create(rig, contact={"phone": "0712 345-679"})).status_code == 409
    for phone in ("call me", "0712345678/0722345678"):
        refused = await create(rig, contact={"phone": phone, "email": "pat at example"})
        assert refused.json()["error"] == (
            "contact.email: expected one e-mail address, such as pat@example.com; "
            "contact.phone: expected a phone number such as +254 712 345678"
        )


async def test_choices_in_the_query_and_the_path(rig):
    assert (await rig.api.get("/v1/effects?state=In-Flight")).status_code == 200
    asked = await post(rig, "dead-letters/DISCARD", consumer="shop", operator="sam", reason="old")
    assert asked.status_code == 200


async def test_the_answer_says_what_was_ignored(rig):
    await rig.api.put("/v1/stock/s", json={"on_hand": 2})
    strays = {"email": "a@b.c", "customer": {"phone": "1"}, "walet_id": "w", "colour": 1}
    made = await create(rig, **strays, items=[{"sku": "s", "Quantiy": 2}], contact={"cartId": 1})
    assert made.status_code == 201
    assert {it["field"]: it["probably"] for it in made.json()["ignored"]} == {
        "email": "contact.email",
        "customer": "contact",
        "walet_id": "wallet_id",
        "colour": None,
        "items.0.Quantiy": "items[].quantity",
        "contact.cartId": "cart_id",
    }
    listed = await rig.api.get("/api/billing/tokens?user_id=1")
    assert (listed.json(), listed.headers["Paystream-Ignored"]) == ([], "?user_id")
    assert (await post(rig, "orders/o/release", why="x")).json()["ignored"][0]["field"] == "why"

    path, credit = f"wallets/{await new_wallet(rig)}/credits", {"amount_minor": 5, "reason": "r"}
    first, again = await post(rig, path, "k", **credit), await post(rig, path, "k", **credit, a=1)
    assert again.json() == first.json() | {"ignored": [{"field": "a", "probably": None}]}
    keyless = await rig.api.post(f"/v1/{path}", json=credit | {"idempotency_key": "k"})
    assert keyless.json()["ignored"][0]["probably"] == "the Idempotency-Key header"


@pytest.mark.parametrize("page", ["/", "/docs"])
async def test_the_open_pages_need_nothing_from_outside(rig, page):
    shown = await rig.api.get(page, headers={"Accept": "text/html", "Authorization": ""})
    links = re.findall(r'(?:src|href)="([^"]+)"', shown.raise_for_status().text)
    assert links and all(link.startswith(("/", "data:")) for link in links)
    for link in (it for it in links if it.startswith("/docs")):
        assert (await rig.api.get(link)).status_code == 200
