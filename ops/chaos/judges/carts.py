"""ByDesign must hold each approved line once, as paid, and nothing of any other cart."""

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any

from ops.chaos.judges.evidence import Announcement, Chore, repeats
from ops.chaos.judges.limits import Verdict, limits
from ops.sandbox.webhooks import Webhook

_PAID = 1


@dataclass
class Script:
    token: str
    order: int
    stages: list[list[Webhook]] = field(default_factory=list)
    """A stage is sent at once, in any order. The next follows its acknowledgement."""
    owed: dict[str, Decimal] = field(default_factory=dict)
    """The lines that ByDesign must get, with their amounts."""
    last4: str = "4242"

    @property
    def late_lines(self) -> list[str]:
        """Those that may come after the cart is recorded, and are then held for a review."""
        return list(self.owed)[1:] if len(self.stages) > 1 else []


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
    announcements: Sequence[Announcement] = ()
    other_chores: Sequence[Chore] = ()
    unknowns_explained: int = 0


def judge(scripts: list[Script], evidence: Evidence) -> Verdict:
    received = Counter((save["OrderID"], save["ReferenceNumber"]) for save in evidence.saves)
    owed = {(cart.order, it): cart for cart in scripts for it in cart.owed}
    by_line = {line_id: cart for (_, line_id), cart in owed.items()}
    saves = [(it, owed.get((it["OrderID"], it["ReferenceNumber"]))) for it in evidence.saves]
    right = {it["ReferenceNumber"] for it, cart in saves if cart and is_right(it, cart)}
    completed: set[str] = set()
    held: set[str] = set()
    lost: list[str] = []
    for cart in scripts:
        is_open = f"bydesign:post:{cart.order}" in evidence.unknown_keys
        for line_id in cart.owed:
            if f"bydesign:save:{cart.order}:{line_id}" in evidence.unknown_keys:
                is_open = True
            elif (cart.order, line_id) in received:
                if line_id not in evidence.announced:
                    lost.append(f"{cart.token}: line {line_id} not announced")
                completed |= {line_id} & right
            elif line_id in cart.late_lines and cart.token in evidence.held_for_review:
                held.add(line_id)
                is_open = True
            else:
                lost.append(f"{cart.token}: line {line_id} not saved")
                is_open = True
        if cart.owed and not is_open and cart.order not in evidence.posted:
            lost.append(f"{cart.token}: not posted")
    needless = set(evidence.held_for_review) - {cart.token for cart in scripts if cart.late_lines}
    verdict = limits(
        due=len(owed) - len(held),
        completed=len(completed),
        unfinished=(by_line[it].token for it in by_line.keys() - held - completed),
        chores=[
            *(Chore("unknown", key) for key in evidence.unknown_keys),
            *evidence.other_chores,
            *(Chore("review", token) for token in needless),
        ],
        unknowns_explained=evidence.unknowns_explained,
    )
    verdict.update(carts=len(scripts), webhooks=len(evidence.acknowledged), lines=len(owed))
    verdict.update(unknown=len(evidence.unknown_keys), held=len(held))
    verdict.count("lost", len(lost), lost)
    blame, said = verdict.blame, evidence.announcements
    senders = {it: cart.token for cart in scripts for stage in cart.stages for it in stage}
    missing = (it for it in evidence.acknowledged if it.body not in evidence.bodies_in_kafka)
    blame("lost", "an acknowledged webhook is not in Kafka", map(senders.get, missing))
    blame("repeated", "this order's line was saved again", repeats(received.elements()))
    blame("repeated", "announced again", repeats((it.kind, it.payment_id) for it in said))
    blame("unapproved", "this order's line was saved", received.keys() - owed.keys())
    blame("unapproved", "this order was posted", set(evidence.posted) - {it for it, _ in owed})
    blame("unapproved", "this line was announced", set(evidence.announced) - by_line.keys())
    spoiled = (cart.token for save, cart in saves if cart and not is_right(save, cart))
    blame("wrong", "not its own Save", spoiled)
    untrue = (it for it in said if _is_false(it, by_line.get(it.payment_id)))
    blame("wrong", "announced untruly", untrue)
    return verdict


def is_right(save: dict[str, Any], cart: Script) -> bool:
    """A Save may lack its card: the details can come after the wait for them."""
    return (
        save["Amount"] == cart.owed.get(save["ReferenceNumber"])
        and save.get("PaymentStatusTypeID", _PAID) == _PAID
        and not save.get("PromissoryAmount")
        and save.get("ProcessorSpecificDetail1", cart.token).rpartition(":")[2] == cart.token
        and save.get("Last4CCNumber") in (None, cart.last4)
    )


def _is_false(said: Announcement, cart: Script | None) -> bool:
    if cart is None:  # `completed` for a line that is not owed counts as unapproved
        return said.kind not in ("completed", "failed")
    truth = "completed", cart.token, int(cart.owed[said.payment_id] * 100)
    return (said.kind, said.reference, said.amount_minor) != truth
