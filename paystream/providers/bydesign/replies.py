"""What ByDesign's answers mean. Whatever is not plainly one thing or the other is unknown."""

import re
from decimal import Decimal, InvalidOperation
from typing import Any

from paystream.effects.answers import Answers, rows
from paystream.effects.model import Done, Outcome, Refused, Unavailable, Unknown
from paystream.effects.replies import excerpt
from paystream.providers.bydesign.requests import PRIVATE_FIELDS
from paystream.reply import Reply
from paystream.webhooks.body import read_json

_ALREADY_POSTED = re.compile(r"already\s+(?:been\s+)?posted", re.IGNORECASE)
_DETAIL = re.compile(r"detail([0-9]+)", re.IGNORECASE)

_YES, _NO = "with a yes", "with a no"
_SUCCESSES = (200, 201, 202, 204)
_SHARED = (
    rows("done", _SUCCESSES, _YES)
    | rows("unknown", _SUCCESSES, None)
    | rows("refused", (*_SUCCESSES, 409, 422), _NO)  # even inside a 200, and even with an ID
    | rows("refused", (400,), None)
)
# A Save for an unknown order gets 400, so its 404 is a wrong address. A Post's is the order's.
SAVE_ANSWERS = Answers("ByDesign", "BY_DESIGN_API_URL", _SHARED)
POST_ANSWERS = Answers(
    "ByDesign", "BY_DESIGN_API_URL", _SHARED | rows("refused", (404, 409, 422), None)
)

_Levels = tuple[dict[str, Any], dict[str, Any]]
"""The top of a body and its Result, with keys in lower case."""


def save_outcome(reply: Reply, request: str) -> Outcome:
    payment_id = _payment_id(_levels(reply))
    said = SAVE_ANSWERS.read(reply, _word_in(reply, is_yes=payment_id is not None))
    if said.meaning == "refused":
        return _refusal(reply, request)
    return Done(payment_id) if said.meaning == "done" else said.of_a_call()


def post_outcome(reply: Reply) -> Outcome:
    is_bare = reply.is_success and reply.body.strip() in (b"", b"{}", b"true", b"null")
    said = POST_ANSWERS.read(reply, _word_in(reply, is_yes=is_bare))
    if said.meaning == "refused":
        refusal = _refusal(reply, "{}")
        return Done("already posted") if _ALREADY_POSTED.search(refusal.reason) else refusal
    return Done() if said.meaning == "done" else said.of_a_call()


def repost_outcome(reply: Reply) -> Outcome:
    """A Post sent again after an unknown one. A refusal may only mean that the first worked."""
    outcome = post_outcome(reply)
    if isinstance(outcome, Refused):
        return Unknown(f"the first Post got no answer, and then {outcome.reason}", True)
    return outcome


def listing_outcome(reply: Reply, request: str) -> Outcome:
    """Look for a Save among an order's payments. Not finding it proves nothing."""
    payments = payments_in(reply)
    if not isinstance(payments, list):
        return payments
    sent = read_json(request.encode())
    own = [payment for payment in payments if names_the_line(payment, sent)]
    ids = ", ".join(listed_id(payment) or "?" for payment in own[:10])
    if len(own) > 1:
        reason = (
            f"ByDesign has this line {len(own)} times, as payments {ids}: keep one, and say done"
        )
        return Unknown(reason, needs_person=True)
    if own and has_the_terms(own[0], sent):
        return Done(listed_id(own[0]))
    if own:
        return Unknown(f"ByDesign has this line with other terms, as payment {ids}: mend, say done")
    return Unknown("the Save got no clear answer, and the order's payments do not show it")


def payments_in(reply: Reply) -> list[dict[str, Any]] | Unavailable | Unknown:
    if reply.status == 429 or reply.status >= 500:
        return Unavailable(f"the payment listing answered {reply.status}", reply.retry_after)
    payments = reply.json() if reply.status == 200 else None
    if isinstance(payments, dict):
        payments = payments.get("Result")
    if not isinstance(payments, list):
        return Unknown(f"the payment listing gave no list (HTTP {reply.status})")
    return [payment for payment in payments if isinstance(payment, dict)]


def listed_id(payment: dict[str, Any]) -> str | None:
    return excerpt(str(payment.get("ID", "")), 40) or None


def _word_in(reply: Reply, *, is_yes: bool) -> str | None:
    flags = _flags(_levels(reply))
    return _NO if False in flags else _YES if flags or is_yes else None


def _levels(reply: Reply) -> _Levels:
    top = _lower_keys(reply.json())
    return top, _lower_keys(top.get("result"))


def _lower_keys(value: Any) -> dict[str, Any]:
    return {key.lower(): item for key, item in value.items()} if isinstance(value, dict) else {}


def _flags(levels: _Levels) -> list[bool]:
    words = (str(level.get("issuccessful")).strip().lower() for level in levels)
    return [word == "true" for word in words if word in ("true", "false")]


def _payment_id(levels: _Levels) -> str | None:
    value = levels[1].get("id")
    text = excerpt(str(value), 40) if type(value) in (int, str) else ""
    return None if text in ("", "0", "-1") else text


def _refusal(reply: Reply, request: str) -> Refused:
    said = (level.get("message") for level in reversed(_levels(reply)))
    message = next((text for text in said if isinstance(text, str)), None)
    message = message or reply.body[:2000].decode(errors="replace")
    sent = read_json(request.encode())
    for field in PRIVATE_FIELDS:  # a validation message may quote them, and reasons are logged
        if value := sent.get(field):
            message = re.sub(re.escape(value), f"[{field}]", message, flags=re.IGNORECASE)
    return Refused(f"ByDesign refused it (HTTP {reply.status}): {excerpt(message)}")


def names_the_line(payment: dict[str, Any], sent: dict[str, Any]) -> bool:
    details = {
        int(match[1]): str(value)
        for name, value in payment.items()
        if value is not None and (match := _DETAIL.fullmatch(name))
    }
    # Details 21 to 24 echo other fields of ours, which an order's other lines share.
    for number in (1, 2, 3, 4):
        if details.get(20 + number) == sent[f"ProcessorSpecificDetail{number}"]:
            details.pop(20 + number, None)
    line_id = sent["ReferenceNumber"]
    listed_as = payment.get("ReferenceNumber")
    return str(listed_as) == line_id if listed_as else line_id in details.values()


def has_the_terms(payment: dict[str, Any], sent: dict[str, Any]) -> bool:
    agrees = all(
        str(payment.get(listed, sent[ours])) == str(sent[ours])
        for listed, ours in (("OrderID", "OrderID"), ("StatusTypeID", "PaymentStatusTypeID"))
    )
    try:
        return agrees and all(
            Decimal(payment.get(field) or 0) == sent[field]
            for field in ("Amount", "PromissoryAmount")
        )
    except (InvalidOperation, TypeError, ValueError):
        return False
