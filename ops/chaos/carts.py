"""The carts that are sent, and the judgement of what became of them.

What is expected of a cart is written down when it is made. None of Paystream's rules are used.
"""

import asyncio
import random
from collections import Counter
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any

from ops.chaos.sender import Sender, spread
from ops.local.deployment import Deployment
from ops.sandbox.bydesign import ByDesign
from ops.sandbox.webhooks import Webhook, card, card_line, checkout, line, p2m, synced
from paystream.kafka.reader import read_log
from paystream.settings import load_settings
from schemas.codec import BUILT_IN, UndecodableError
from schemas.topics import (
    FLUID_EXTERNAL_ID,
    MOOLA_CARD_DETAILS,
    MOOLA_P2M,
    PAYMENT_EVENTS,
    Topic,
)

_KINDS = {
    "plain": 40,
    "split": 20,
    "no token": 10,
    "review, then approval": 10,
    "late line": 5,
    "never approved": 10,
    "approval withdrawn": 5,
}
_STAGE_GAP_SECONDS = 2


@dataclass
class Script:
    token: str
    order: int
    stages: list[list[Webhook]] = field(default_factory=list)
    """A stage is sent at once, in any order. The next follows its acknowledgement."""
    owed: dict[str, Decimal] = field(default_factory=dict)
    """The lines that ByDesign must get, with their amounts."""


@dataclass
class Evidence:
    acknowledged: Collection[Webhook]
    bodies_in_kafka: Collection[bytes]
    saves: list[dict[str, Any]]
    posted: Collection[int]
    announced: Collection[str]
    """Line ids with a `completed` event."""
    unknown_keys: Collection[str]
    held_for_review: Collection[str]
    """Tokens of carts with an open review."""


class Carts:
    name = "carts"

    def __init__(self, count: int, seed: int) -> None:
        chance = random.Random(seed)
        self.scripts = [script(number, chance) for number in range(1, count + 1)]

    async def drive(self, running: Deployment, sender: Sender, seconds: float) -> None:
        async def play(cart: Script) -> None:
            for number, stage in enumerate(cart.stages):
                await asyncio.sleep(_STAGE_GAP_SECONDS if number else 0)
                await asyncio.gather(*map(sender.deliver, stage))

        await spread(play, self.scripts, seconds)

    def act_as_operator(self, running: Deployment) -> None:
        """Unknown Saves are left as they are, to be counted."""

    def judge(self, running: Deployment, sender: Sender) -> dict[str, int]:
        bydesign = running.sandbox[ByDesign]
        everything = ("--limit", 10**6)
        inbound = (MOOLA_P2M, MOOLA_CARD_DETAILS, FLUID_EXTERNAL_ID)
        unknown = running.ask(
            "effects", "list", "--state", "unknown", "--receiver", "bydesign", *everything
        )
        reviews = running.ask("reviews", "list", *everything)
        evidence = Evidence(
            acknowledged={w for s in self.scripts for stage in s.stages for w in stage}
            & sender.acknowledged,
            bodies_in_kafka={event.raw_body for event in events_on(running, inbound)},
            saves=[
                it for it in bydesign.saves if ":checkout-" not in it["ProcessorSpecificDetail1"]
            ],
            posted=bydesign.posted,
            announced={
                event.payment_id
                for event in events_on(running, [PAYMENT_EVENTS])
                if event.kind == "completed"
            },
            unknown_keys={row["key"] for row in unknown},
            held_for_review={row["entity"].removeprefix("cart:") for row in reviews},
        )
        return judge(self.scripts, evidence)


def script(number: int, chance: random.Random) -> Script:
    [kind] = chance.choices(list(_KINDS), list(_KINDS.values()))
    token, order = f"cart-{number}", 1_000_000 + number
    first, second = f"A{number}", f"B{number}"
    amounts = {it: Decimal(chance.randrange(1, 100_000)).scaleb(-2) for it in (first, second)}
    by_card, by_wallet = card_line(first, str(amounts[first])), line(second, str(amounts[second]))
    details, fluid = card(token, first), synced(token, order)
    approval, review = p2m(token, by_card), p2m(token, by_card, kyc="REVIEW")
    decline = p2m(token, by_card, kyc="DECLINE")
    declined_line = line(f"C{number}", status="Declined")

    stages, owed = {
        "plain": ([[approval, details, fluid]], [first]),
        "split": (
            [[p2m(token, by_card, by_wallet, declined_line), details, fluid]],
            [first, second],
        ),
        "no token": (
            [[approval, details, synced(None, order, id=number), checkout(token, number)]],
            [first],
        ),
        "review, then approval": ([[review, details, fluid], [approval], [review]], [first]),
        "late line": ([[approval, details, fluid], [p2m(token, by_wallet)]], [first, second]),
        "never approved": ([[review, details, fluid], [decline]], []),
        "approval withdrawn": ([[approval, details], [decline], [fluid, approval]], []),
    }[kind]
    for stage in stages:
        stage += [webhook for webhook in stage if chance.random() < 0.2]
        chance.shuffle(stage)
    return Script(token, order, stages, {line_id: amounts[line_id] for line_id in owed})


def judge(scripts: list[Script], evidence: Evidence) -> dict[str, int]:
    received = Counter((save["OrderID"], save["ReferenceNumber"]) for save in evidence.saves)
    owed = {(cart.order, it): amount for cart in scripts for it, amount in cart.owed.items()}
    found = Counter(
        carts=len(scripts),
        webhooks=len(evidence.acknowledged),
        lines=len(owed),
        lost=sum(webhook.body not in evidence.bodies_in_kafka for webhook in evidence.acknowledged),
        repeated=sum(count - 1 for count in received.values()),
        unapproved=len(received.keys() - owed.keys()),
        wrong=sum(
            save["Amount"] != owed.get((save["OrderID"], save["ReferenceNumber"]), save["Amount"])
            for save in evidence.saves
        ),
        unknown=len(evidence.unknown_keys),
        held=0,
    )
    for cart in scripts:
        is_open = f"bydesign:post:{cart.order}" in evidence.unknown_keys
        for position, line_id in enumerate(cart.owed):
            if f"bydesign:save:{cart.order}:{line_id}" in evidence.unknown_keys:
                is_open = True
            elif (cart.order, line_id) in received:
                found["lost"] += line_id not in evidence.announced
            elif position and len(cart.stages) > 1 and cart.token in evidence.held_for_review:
                found["held"] += 1  # it came after the cart was recorded
                is_open = True
            else:
                found["lost"] += 1
                is_open = True
        found["lost"] += bool(cart.owed) and not is_open and cart.order not in evidence.posted
    return dict(found)


def events_on(running: Deployment, topics: Iterable[Topic[Any]]) -> Iterable[Any]:
    for record in read_log(load_settings(running.settings), list(topics), "earliest"):
        try:
            yield BUILT_IN.decode(record.topic.record, record.value)
        except UndecodableError:
            continue  # the poison that was put there on purpose
