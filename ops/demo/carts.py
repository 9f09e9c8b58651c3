"""The carts scene: webhooks out of order and twice, a KYC review, a refusal, and a replay."""

from collections import Counter

from ops.local.deployment import Deployment, eventually
from ops.sandbox.bydesign import ByDesign
from ops.sandbox.server import Fault
from ops.sandbox.webhooks import card, card_line, checkout, line, p2m, synced
from ops.terminal import heading, output, print_table

_EXPECTED = {
    (700101, "A-CARD"): "64.50",
    (700102, "B-CARD"): "80.00",
    (700102, "B-WALLET"): "19.99",
    (700103, "C-WALLET"): "120.00",
    (700105, "E-WALLET"): "42.00",
}


def play(running: Deployment) -> dict[str, bool]:
    bydesign = running.sandbox[ByDesign]
    heading("Moola and Fluid to ByDesign")

    def tell(token: str, status: str, story: str) -> None:
        eventually(lambda: running.cart(token).get("status") == status, what=f"{token}: {status}")
        output.print(f"  {token}  {status:<12}  {story}")

    backwards = (
        synced("cart-a", 700101),
        card("cart-a", "A-CARD"),
        p2m("cart-a", card_line("A-CARD")),
    )
    running.send(*backwards, *backwards)
    tell("cart-a", "recorded", "its three webhooks came backwards, and twice")

    running.send(
        synced(None, 700102, id=9002),
        p2m("cart-b", card_line("B-CARD", "80.00"), line("B-WALLET", "19.99")),
        checkout("cart-b", 9002),
        card("cart-b", "B-CARD", last4="0382"),
    )
    tell("cart-b", "recorded", "two tenders; Fluid's event had no cart token")

    under_review = p2m("cart-c", line("C-WALLET", "120.00"), kyc="REVIEW")
    running.send(under_review, synced("cart-c", 700103))
    tell("cart-c", "kyc_pending", "under KYC review, so nothing is sent")
    running.send(p2m("cart-c", kyc="APPROVE"), under_review)
    tell("cart-c", "recorded", "approved; a late resend of the review changed nothing")

    running.send(p2m("cart-d", line("D-WALLET"), kyc="DECLINE"), synced("cart-d", 700104))
    tell("cart-d", "kyc_declined", "declined, so nothing is sent")

    refusal = {"Result": {"IsSuccessful": False, "Message": "The order is locked"}}
    bydesign.faults = [Fault("save", "E-WALLET", status=200, body=refusal)]
    running.send(p2m("cart-e", line("E-WALLET", "42.00")), synced("cart-e", 700105))
    tell("cart-e", "failed", "ByDesign refused it five times, inside HTTP 200")
    bydesign.faults = []
    running.ask("dlq", "redrive", "--consumer", "bydesign", "--reason", "order unlocked")
    tell("cart-e", "recorded", "after `paystream dlq redrive`")

    eventually(lambda: len(bydesign.posted) == 4, what="four Posts")
    calls_before = len(bydesign.calls)
    replayed = running.ask("replay", "streams", "--from", "earliest")
    eventually(lambda: not any(_lag(running).values()), what="the replay's end")
    output.print(
        f"  Replayed {replayed['records']} records from offset 0: "
        f"{replayed['counts'].get('done', 0)} effects were already done, "
        f"{replayed['counts'].get('new', 0)} were new."
    )

    heading("What ByDesign received, read from the sandbox")
    received = running.http.get(bydesign.state_url).json(parse_float=str)
    saves = received["saves"]
    print_table(
        {
            "order": save["OrderID"],
            "line": save["ReferenceNumber"],
            "amount": save["Amount"],
            "tender": save["ProcessorSpecificDetail3"],
            "card": save.get("Last4CCNumber"),
            "posted": "yes" if save["OrderID"] in received["posted"] else "no",
        }
        for save in saves
    )
    found = Counter((save["OrderID"], save["ReferenceNumber"], save["Amount"]) for save in saves)
    return {
        "each approved line was saved once, with its amount, and no other line": found
        == Counter((*place, amount) for place, amount in _EXPECTED.items()),
        "each paid order was posted": set(received["posted"]) == {order for order, _ in _EXPECTED},
        "the replay made no call": len(bydesign.calls) == calls_before,
    }


def _lag(running: Deployment) -> dict[str, int]:
    return dict(running.api("GET", "/v1/status").json()["lag"])
