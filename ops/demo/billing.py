"""The billing scene: cards saved, a month billed twice, a decline, and a reply that is lost."""

from collections import Counter

from ops.local.deployment import Deployment, eventually
from ops.sandbox.cardcom import Cardcom
from ops.sandbox.funder import Funder, row
from ops.sandbox.server import Fault
from ops.terminal import heading, output, print_table

_STORIES = {
    "m-paying": "eligible",
    "m-lost-reply": "eligible; Cardcom charged and its reply was lost",
    "m-declined": "eligible; the issuer declined",
    "m-ineligible": "not eligible",
}


def play(running: Deployment) -> dict[str, bool]:
    cardcom, funder = running.sandbox[Cardcom], running.sandbox[Funder]
    heading("Card billing: Cardcom and FUNDER")
    tokens = {user: running.register_card(user, "64.90") for user in _STORIES}
    output.print(f"  {len(tokens)} users saved a card on Cardcom's page.")

    funder.rows = [row(user, token, 0, user != "m-ineligible") for user, token in tokens.items()]
    cardcom.declining.add(tokens["m-declined"])
    cardcom.faults = [Fault("transact", tokens["m-lost-reply"], times=1, lose_reply=True)]
    runs = [running.ask("billing", "run", "--period", "2027-02") for _ in range(2)]
    output.print(f"  Two runs for 2027-02 planned {runs[0]['planned']} and {runs[1]['planned']}.\n")

    def heard() -> dict[str, str]:
        kinds = ("billing/success", "billing/failed")
        return {body["userId"]: kind for kind in kinds for body in funder.heard[kind]}

    eventually(lambda: len(heard()) == 3, what="three notifications")
    charges = Counter(made["Token"] for made in cardcom.transactions)
    print_table(
        {
            "user": user,
            "charges at Cardcom": charges[token],
            "FUNDER heard": heard().get(user),
            "story": _STORIES[user],
        }
        for user, token in tokens.items()
    )
    paid = ("m-paying", "m-lost-reply")
    return {
        "each eligible user with a good card was charged once, and nobody else": charges
        == Counter(tokens[user] for user in paid),
        "FUNDER heard each outcome": heard()
        == dict.fromkeys(paid, "billing/success") | {"m-declined": "billing/failed"},
    }
