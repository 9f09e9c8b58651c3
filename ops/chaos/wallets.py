"""Money in, between wallets and out, with every request repeated until it is answered."""

import asyncio
import json
import random
from decimal import Decimal

from ops.chaos.aftermath import Aftermath
from ops.chaos.judges.limits import Verdict
from ops.chaos.judges.wallets import Evidence, Movement, Request, judge
from ops.chaos.sender import Sender, spread
from ops.local.deployment import Deployment
from ops.sandbox.cardcom import Cardcom

_OWNERS = 20
_OPENING_MINOR = 10**8
_ACTIONS = {"fundings": 5, "purchases": 3, "withdrawals": 3, "transfer": 5, "billing charge": 2}


class Wallets:
    name = "wallets"
    entities = ("user:owner-", "funder:owner-", "transaction:", "wallet")

    def __init__(self, count: int, seed: int) -> None:
        self._count = count
        self._chance = random.Random(seed)
        self._wallets: dict[str, str] = {}
        self._tokens: dict[str, str] = {}
        """The owner of each card."""
        self._opening: dict[str, int] = {}
        self._requests: list[Request] = []
        self._transferred: set[int] = set()
        self._settled_by_hand = 0

    async def drive(self, running: Deployment, sender: Sender, seconds: float) -> None:
        async def sign_up(owner: str) -> None:
            self._tokens[await sender.register_card(running.sandbox[Cardcom], owner)] = owner
            wallet = await sender.post("/v1/wallets", owner=owner, currency="ILS")
            self._wallets[owner] = wallet["id"]
            if credit := self._opening.get(owner):
                path = f"/v1/wallets/{wallet['id']}/credits"
                await sender.post(path, amount_minor=credit, reason="opening")

        owners = [f"owner-{number}" for number in range(_OWNERS)]
        # Half can pay for everything, so that "too little money" cannot excuse every refusal.
        self._opening = dict.fromkeys(owners[::2], _OPENING_MINOR)
        await asyncio.gather(*map(sign_up, owners))
        chance = self._chance
        actions = chance.choices(list(_ACTIONS), list(_ACTIONS.values()), k=self._count)
        # No two amounts are the same, so that the operator can find each in Cardcom's records.
        pairs = (chance.sample(owners, 2) for _ in actions)
        plans = [(actions[n], a, b, 1000 + 2 * n) for n, (a, b) in enumerate(pairs)]
        await spread(lambda plan: self._act(sender, *plan), plans, seconds * 0.9)

    async def _act(self, sender: Sender, action: str, owner: str, other: str, amount: int) -> None:
        wallet, theirs = self._wallets[owner], self._wallets[other]
        self._requests.append(Request(action, owner, other, amount))
        if action == "transfer":
            ends = {"from_wallet": wallet, "to_wallet": theirs}
            if "id" in await sender.post("/v1/transfers", amount_minor=amount, **ends):
                self._transferred.add(amount)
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
                self._requests.append(Request("refund", owner, other, amount - 1))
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

    def judge(self, running: Deployment, sender: Sender, after: Aftermath) -> Verdict:
        wallets = {
            owner: running.api("GET", f"/v1/wallets/{it}").json()
            for owner, it in self._wallets.items()
        }
        audit = json.loads(running.command("wallet", "audit", "--json").stdout)
        evidence = Evidence(
            requests=self._requests,
            opening=self._opening,
            transferred=self._transferred,
            movements=[
                Movement(it["Kind"], self._tokens[it["Token"]], int(it["Amount"] * 100))
                for it in running.sandbox[Cardcom].transactions
                if it["Token"] in self._tokens
            ],
            balances={owner: it["balance_minor"] for owner, it in wallets.items()},
            reserved={o: it["held_minor"] + it["incoming_minor"] for o, it in wallets.items()},
            announcements=after.announced("wallet") + after.announced("billing", "owner-"),
            audit_differences=len(audit["differences"]),
            settled_by_hand=self._settled_by_hand,
            chores=after.chores_of(self.entities),
            unknowns_explained=after.history.unknowns_explained(
                {Cardcom.name: ("transact", "refund")},
                self.entities,
                after.settings.payments_workers,
            ),
        )
        return judge(evidence)
