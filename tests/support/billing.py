"""Cards for tests, registered the real way."""

import json

from ops.sandbox.funder import row
from paystream.billing.run import plan_run
from paystream.kafka.record import Record
from paystream.providers.cardcom import callback
from paystream.webhooks.source import Delivery

PERIOD = "2027-02"


async def open_page(rig, user="m-1", amount="64.90", **more):
    answer = await rig.api.post(
        "/api/payments/init", json={"userId": user, "amount": amount, **more}
    )
    return answer.raise_for_status().json()["paymentPageUrl"].rpartition("/")[2]


async def call_back(rig, body):
    topic, _, event = callback.parse(Delivery(callback.PATH, json.dumps(body).encode(), 1))
    await rig.consume(Record(topic, 0, 0, 0, None, None), event)


async def register(rig, *users, **more):
    """Returns the tokens."""
    results = [rig.cardcom.enter_card(await open_page(rig, user, **more)) for user in users]
    for result in results:
        await call_back(rig, result)
    await rig.settle()
    return [result["TokenInfo"]["Token"] for result in results]


async def eligible_user(rig):
    [token] = await register(rig, "m-1")
    rig.funder.rows = [row("m-1", token)]
    return token


async def bill(rig, period=PERIOD):
    run = await plan_run(rig.services, period)
    await rig.settle()
    return run


def charged(rig):
    return [str(made["Amount"]) for made in rig.cardcom.transactions]


def reported(rig):
    return [len(rig.funder.heard[f"billing/{kind}"]) for kind in ("success", "failed")]
