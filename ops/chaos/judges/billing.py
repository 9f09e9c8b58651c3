"""Each eligible user's own card is charged their own amount once, and FUNDER is told the truth."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any, NamedTuple

from ops.chaos.judges.evidence import Announcement, Chore, repeats
from ops.chaos.judges.limits import Verdict, limits

REGISTERED, SUCCESS, FAILED = "token-registered", "billing/success", "billing/failed"


class User(NamedTuple):
    kind: str
    """pays, declined or ineligible."""
    token: str
    amount: Decimal


@dataclass(frozen=True)
class Evidence:
    users: Mapping[str, User]
    transactions: Sequence[dict[str, Any]]
    """Cardcom's, on these users' cards."""
    notices: Mapping[str, Sequence[dict[str, Any]]]
    """What FUNDER heard of these users, by route."""
    announcements: Sequence[Announcement]
    chores: Sequence[Chore] = ()
    unknowns_explained: int = 0


def judge(evidence: Evidence) -> Verdict:
    users, notices = evidence.users, evidence.notices
    holders = {user.token: name for name, user in users.items()}
    charged = [holders[it["Token"]] for it in evidence.transactions]
    heard = {route: {body["userId"] for body in bodies} for route, bodies in notices.items()}
    open_calls = (it for it in evidence.chores if it.kind in ("unknown", "dead"))
    with_a_person = {it.entity.removeprefix("user:") for it in open_calls} & users.keys()
    paying, declined = (
        {name for name, user in users.items() if user.kind == wanted}
        for wanted in ("pays", "declined")
    )
    announced = [it.reference for it in evidence.announcements if it.kind == "completed"]
    completed = paying & set(charged) & heard[SUCCESS] & set(announced)
    truths = {(name, "completed", int(users[name].amount * 100)) for name in charged}
    truths |= {(name, "failed", int(users[name].amount * 100)) for name in declined}
    verdict = limits(
        due=len(paying),
        completed=len(completed),
        unfinished=paying - completed,
        chores=evidence.chores,
        unknowns_explained=evidence.unknowns_explained,
    )
    verdict.update(users=len(users), charges=len(charged), unknown=len(with_a_person))
    blame = verdict.blame
    blame("lost", "not charged, told of or announced", paying - completed - with_a_person)
    blame("lost", "FUNDER never heard of the decline", declined - heard[FAILED] - with_a_person)
    blame("lost", "FUNDER never heard of the card", users.keys() - heard[REGISTERED])
    blame("repeated", "charged again", repeats(charged))
    blame("repeated", "announced again", repeats(announced))
    blame("unapproved", "charged", set(charged) - paying)
    charges = zip(charged, evidence.transactions, strict=True)
    others = (u for u, it in charges if (it["Kind"], it["Amount"]) != ("charge", users[u].amount))
    blame("wrong", "not their own charge", others)
    blame("wrong", "FUNDER heard of a charge not made", heard[SUCCESS] - set(charged))
    blame("wrong", "FUNDER heard of a decline not made", heard[FAILED] - declined)
    sent = [it for bodies in notices.values() for it in bodies]
    mixed_up = (it["userId"] for it in sent if _is_anothers(it, users[it["userId"]]))
    blame("wrong", "FUNDER heard another's card or amount", mixed_up)
    said = [(it.reference, it.kind, it.amount_minor) for it in evidence.announcements]
    blame("wrong", "announced untruly", (it for it in said if it not in truths))
    return verdict


def _is_anothers(notice: dict[str, Any], user: User) -> bool:
    return (notice["token"], notice.get("amount", user.amount)) != (user.token, user.amount)
