"""The carts that are sent, and the evidence of what became of them.

What is expected of a cart is written down when it is made. None of Paystream's rules are used.
"""

import asyncio
import random
from decimal import Decimal

from ops.chaos.aftermath import Aftermath, events_on
from ops.chaos.judges.carts import Evidence, Script, judge
from ops.chaos.judges.limits import Verdict
from ops.chaos.sender import Sender, spread
from ops.local.deployment import Deployment
from ops.sandbox.bydesign import ByDesign
from ops.sandbox.webhooks import card, card_line, checkout, line, p2m, synced
from schemas.topics import FLUID_EXTERNAL_ID, MOOLA_CARD_DETAILS, MOOLA_P2M

__all__ = ["Carts", "Evidence", "Script", "events_on", "judge", "script"]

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
FIRST_CHECKOUT_ORDER = 90_000_000
"""The ByDesign orders from here on are those that Fluid's stand-in makes."""


class Carts:
    name = "carts"
    entities = ("cart:cart-",)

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

    def judge(self, running: Deployment, sender: Sender, after: Aftermath) -> Verdict:
        bydesign = running.sandbox[ByDesign]
        inbound = (MOOLA_P2M, MOOLA_CARD_DETAILS, FLUID_EXTERNAL_ID)
        chores, announcements = after.chores_of(self.entities), after.announced("carts", "cart-")
        evidence = Evidence(
            acknowledged={w for s in self.scripts for stage in s.stages for w in stage}
            & sender.acknowledged,
            bodies_in_kafka={event.raw_body for event in events_on(running, inbound)},
            saves=[it for it in bydesign.saves if it["OrderID"] < FIRST_CHECKOUT_ORDER],
            posted={order for order in bydesign.posted if order < FIRST_CHECKOUT_ORDER},
            announced={it.payment_id for it in announcements if it.kind == "completed"},
            unknown_keys={it.id for it in chores if it.kind == "unknown"},
            held_for_review={
                it.entity.removeprefix("cart:") for it in chores if it.kind == "review"
            },
            announcements=announcements,
            other_chores=[it for it in chores if it.kind in ("dead", "doubt")],
            unknowns_explained=after.history.unknowns_explained(
                {ByDesign.name: ("save", "post")},
                self.entities,
                after.settings.by_design_concurrency,
            ),
        )
        return judge(self.scripts, evidence)


def script(number: int, chance: random.Random) -> Script:
    [kind] = chance.choices(list(_KINDS), list(_KINDS.values()))
    token, order = f"cart-{number}", 1_000_000 + number
    first, second = f"A{number}", f"B{number}"
    amounts = {it: Decimal(chance.randrange(1, 100_000)).scaleb(-2) for it in (first, second)}
    by_card, by_wallet = card_line(first, str(amounts[first])), line(second, str(amounts[second]))
    last4 = f"{number % 10_000:04}"
    details, fluid = card(token, first, last4), synced(token, order)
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
    return Script(token, order, stages, {line_id: amounts[line_id] for line_id in owed}, last4)
