"""Each eligible user's own card is charged their own amount once, and FUNDER is told the truth."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any, NamedTuple

from ops.chaos.judges.evidence import Announcement, Chore, repeats
from ops.chaos.judges.limits import limits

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


def judge(evidence: Evidence) -> dict[str, int]:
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
    return {
        "users": len(users),
        "charges": len(charged),
        "lost": len(paying - completed - with_a_person)
        + len(declined - heard[FAILED] - with_a_person)
        + len(users.keys() - heard[REGISTERED]),
        "repeated": repeats(charged) + repeats(announced),
        "unapproved": len(set(charged) - paying),
        "wrong": sum(
            (it["Kind"], it["Amount"]) != ("charge", users[name].amount)
            for name, it in zip(charged, evidence.transactions, strict=True)
        )
        + len(heard[SUCCESS] - set(charged))
        + len(heard[FAILED] - declined)
        + sum(_is_anothers(it, users[it["userId"]]) for sent in notices.values() for it in sent)
        + sum(
            (it.reference, it.kind, it.amount_minor) not in truths for it in evidence.announcements
        ),
        "unknown": len(with_a_person),
        **limits(
            due=len(paying),
            completed=len(completed),
            chores=evidence.chores,
            unknowns_explained=evidence.unknowns_explained,
        ),
    }


def _is_anothers(notice: dict[str, Any], user: User) -> bool:
    return (notice["token"], notice.get("amount", user.amount)) != (user.token, user.amount)
