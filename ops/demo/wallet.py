"""The wallet scene: money in through Cardcom, between wallets, and out again."""

from ops.local.deployment import Deployment, eventually
from ops.sandbox.cardcom import Cardcom
from ops.sandbox.server import Fault
from ops.terminal import heading, print_table


def play(running: Deployment) -> dict[str, bool]:
    cardcom = running.sandbox[Cardcom]
    heading("Wallets")
    token = running.register_card("w-buyer")
    buyer, seller = (
        running.act("/v1/wallets", owner=owner, currency="ILS")["id"]
        for owner in ("w-buyer", "w-seller")
    )
    steps = []

    def balance(wallet: str) -> int:
        return int(running.api("GET", f"/v1/wallets/{wallet}").json()["balance_minor"])

    def tell(story: str, expected: tuple[int, int]) -> None:
        eventually(lambda: (balance(buyer), balance(seller)) == expected, what=story)
        steps.append({"buyer (agorot)": balance(buyer), "seller": balance(seller), "after": story})

    cardcom.faults = [Fault("transact", times=1, lose_reply=True)]
    running.pay("fundings", wallet_id=buyer, amount_minor=10_000)
    tell("funding by card; the reply was lost, and a lookup found the charge", (10_000, 0))
    for _ in range(2):
        running.act("/v1/transfers", "demo", from_wallet=buyer, to_wallet=seller, amount_minor=2500)
    tell("a transfer, sent twice under one idempotency key", (7500, 2500))
    refusal = running.act("/v1/transfers", from_wallet=buyer, to_wallet=seller, amount_minor=9000)
    tell(f"a transfer of 9000: {refusal['error'].partition(':')[0]}", (7500, 2500))
    purchase = running.pay("purchases", wallet_id=seller, buyer="w-buyer", amount_minor=4000)
    running.act(f"/v1/payments/{purchase['id']}/refund", amount_minor=1000)
    tell("a purchase of 4000 by card, and a refund of 1000", (7500, 5500))
    running.act("/api/billing/charge", userId="w-buyer", amount="5.00", walletId=buyer)
    tell("a billing charge, credited through payments.events", (8000, 5500))
    running.pay("withdrawals", wallet_id=buyer, amount_minor=3000)
    tell("a withdrawal to the card", (5000, 5500))
    print_table(steps)
    return {
        "the wallets hold what Cardcom collected, less what it paid out": balance(buyer)
        + balance(seller)
        == cardcom.net_minor({token}),
        "the ledger's audit is clean": running.command("wallet", "audit").returncode == 0,
    }
