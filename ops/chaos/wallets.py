"""Money in, between wallets and out, with every request repeated until it is answered."""

import asyncio
import json
import random
from decimal import Decimal
from typing import Any

from ops.chaos.sender import Sender, spread
from ops.local.deployment import Deployment
from ops.sandbox.cardcom import Cardcom

_OWNERS = 20
_ACTIONS = {"fundings": 5, "purchases": 3, "withdrawals": 3, "transfer": 5, "billing charge": 2}


class Wallets:
    name = "wallets"

    def __init__(self, count: int, seed: int) -> None:
        self._count = count
        self._chance = random.Random(seed)
        self._wallets: dict[str, str] = {}
        self._tokens: set[str] = set()
        self._settled_by_hand = 0

    async def drive(self, running: Deployment, sender: Sender, seconds: float) -> None:
        async def sign_up(owner: str) -> None:
            self._tokens.add(await sender.register_card(running.sandbox[Cardcom], owner))
            wallet = await sender.post("/v1/wallets", owner=owner, currency="ILS")
            self._wallets[owner] = wallet["id"]

        owners = [f"owner-{number}" for number in range(_OWNERS)]
        await asyncio.gather(*map(sign_up, owners))
        chance = self._chance
        actions = chance.choices(list(_ACTIONS), list(_ACTIONS.values()), k=self._count)
        # No two amounts are the same, so that the operator can find each in Cardcom's records.
        pairs = (chance.sample(owners, 2) for _ in actions)
        plans = [(actions[n], a, b, 1000 + 2 * n) for n, (a, b) in enumerate(pairs)]
        await spread(lambda plan: self._act(sender, *plan), plans, seconds * 0.9)

    async def _act(self, sender: Sender, action: str, owner: str, other: str, amount: int) -> None:
        wallet, theirs = self._wallets[owner], self._wallets[other]
        if action == "transfer":
            ends = {"from_wallet": wallet, "to_wallet": theirs}
            await sender.post("/v1/transfers", amount_minor=amount, **ends)
        elif action == "billing charge":
            major = str(Decimal(amount).scaleb(-2))
            await sender.post("/api/billing/charge", userId=owner, amount=major, walletId=wallet)
        else:
            made = await sender.post(
                f"/v1/{action}", wallet_id=wallet, amount_minor=amount, buyer=other
            )
            path = f"/v1/payments/{made['id']}"
            [instrument, *_] = (await sender.ask("GET", f"{path}/session"))["instruments"]
            confirmed = await sender.post(f"{path}/confirm", instrument_id=instrument["id"])
            if action == "purchases" and confirmed.get("state") == "Confirmed":
                await sender.post(f"{path}/refund", amount_minor=amount - 1, mode="async")

    def act_as_operator(self, running: Deployment) -> None:
        """Settle each unknown from Cardcom's own records, as a person would."""
        made = running.sandbox[Cardcom].transactions
        at_cardcom = {int(it["Amount"] * 100) for it in made if it["Token"] in self._tokens}
        for row in running.ask("effects", "list", "--state", "unknown", "--limit", 10**6):
            if row["receiver"] == "cardcom-payments":
                path = "/v1/payment-transactions/" + row["entity"].partition(":")[2]
                happened = running.api("GET", path).json()["amount_minor"] in at_cardcom
                status = "success" if happened else "failure"
                running.act(f"{path}/notices", status=status, by="chaos", reason="as recorded")
                self._settled_by_hand += 1

    def judge(self, running: Deployment, sender: Sender) -> dict[str, int]:
        cardcom = running.sandbox[Cardcom]
        wallets: list[dict[str, Any]] = [
            running.api("GET", f"/v1/wallets/{it}").json() for it in self._wallets.values()
        ]
        amounts = [it["Amount"] for it in cardcom.transactions if it["Token"] in self._tokens]
        held, net = sum(it["balance_minor"] for it in wallets), cardcom.net_minor(self._tokens)
        audit = json.loads(running.command("wallet", "audit", "--json").stdout)
        return {
            "requests": self._count,
            "gateway_transactions": len(amounts),
            "in_wallets_minor": held,
            "net_at_gateway_minor": net,
            "lost": int(held != net) + sum(it["held_minor"] != 0 for it in wallets),
            "repeated": len(amounts) - len(set(amounts)),
            "wrong": len(audit["differences"]),
            "unknown": self._settled_by_hand,
        }
