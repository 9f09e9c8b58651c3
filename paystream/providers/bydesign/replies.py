"""What ByDesign's answers mean. Whatever is not plainly one thing or the other is unknown."""

import re
from decimal import Decimal, InvalidOperation
from typing import Any

from paystream.effects.model import Done, Outcome, Refused, Unavailable, Unknown
from paystream.effects.replies import Reply, excerpt, turned_away
from paystream.errors import UnusableError
from paystream.providers.bydesign.requests import PRIVATE_FIELDS
from paystream.webhooks.body import read_json
from paystream.webhooks.fields import Fields

_ALREADY_POSTED = re.compile(r"already\s+(?:been\s+)?posted", re.IGNORECASE)
_DETAIL = re.compile(r"detail([0-9]+)", re.IGNORECASE)


def save_outcome(reply: Reply, request: str) -> Outcome:
    if reply.status in (404, 405):
        # A Save for an unknown order gets 400, so this is a wrong address, not a wrong cart.
        return Unavailable(f"ByDesign answered {reply.status}: check BY_DESIGN_API_URL")
    if outcome := _by_status(reply, request):
        return outcome
    flags, payment_id = _verdict(reply)
    if False in flags:
        return _refusal(reply, request)  # despite the 200, and even with an ID
    if flags or payment_id:
        return Done(payment_id)
    return Unknown(f"ByDesign answered {reply.status} with a body that says neither yes nor no")


def post_outcome(reply: Reply) -> Outcome:
    outcome = _by_status(reply, "{}")
    if outcome is None:
        flags, _ = _verdict(reply)
        outcome = _refusal(reply, "{}") if False in flags else Done()
    if isinstance(outcome, Refused) and _ALREADY_POSTED.search(outcome.reason):
        return Done("already posted")
    return outcome


def repost_outcome(reply: Reply) -> Outcome:
    """A Post sent again after an unknown one. A refusal may only mean that the first worked."""
    outcome = post_outcome(reply)
    if isinstance(outcome, Refused):
        return Unknown(f"the first Post got no answer, and then {outcome.reason}", True)
    return outcome


def listing_outcome(reply: Reply, request: str) -> Outcome:
    """Look for a Save among an order's payments. Not finding it proves nothing."""
    if reply.status == 429 or reply.status >= 500:
        return Unavailable(f"the payment listing answered {reply.status}", reply.retry_after)
    payments = _json(reply) if reply.status == 200 else None
    if isinstance(payments, dict):
        payments = payments.get("Result")
    if not isinstance(payments, list):
        return Unknown(f"the payment listing gave no list (HTTP {reply.status})")
    sent = read_json(request.encode())
    for payment in payments:
        if isinstance(payment, dict) and _is_the_save(payment, sent):
            return Done(excerpt(str(payment.get("ID", "")), 40) or None)
    return Unknown("the Save got no clear answer, and the order's payments do not show it")


def _by_status(reply: Reply, request: str) -> Outcome | None:
    if outage := turned_away("ByDesign", reply):
        return outage
    if 400 <= reply.status < 500:
        return _refusal(reply, request)
    if not 200 <= reply.status < 300:
        return Unknown(f"ByDesign answered {reply.status}")
    return None


def _json(reply: Reply) -> Any:
    try:
        return read_json(reply.body)
    except UnusableError:
        return None


def _levels(reply: Reply) -> list[Fields]:
    body = _json(reply)
    if not isinstance(body, dict):
        return []
    top = Fields(body)
    result = top.value("result")
    return [top, Fields(result)] if isinstance(result, dict) else [top]


def _verdict(reply: Reply) -> tuple[list[bool], str | None]:
    """The success flags, at the top and inside Result, and the payment's id."""
    try:
        levels = _levels(reply)
        words = [str(level.value("is_successful")).lower() for level in levels]
        payment_id = levels[1].id("id") if len(levels) > 1 else None
    except UnusableError:
        return [], None
    flags = [word == "true" for word in words if word in ("true", "false")]
    return flags, None if payment_id in ("0", "-1") else payment_id


def _refusal(reply: Reply, request: str) -> Refused:
    try:
        said = [level.value("message") for level in _levels(reply)]
    except UnusableError:
        said = []
    message = next((m for m in reversed(said) if isinstance(m, str)), None)
    message = message or reply.body[:2000].decode(errors="replace")
    sent = read_json(request.encode())
    for field in PRIVATE_FIELDS:  # a validation message may quote them, and reasons are logged
        if value := sent.get(field):
            message = re.sub(re.escape(value), f"[{field}]", message, flags=re.IGNORECASE)
    return Refused(f"ByDesign refused it (HTTP {reply.status}): {excerpt(message)}")


def _is_the_save(payment: dict[str, Any], sent: dict[str, Any]) -> bool:
    details = {
        int(match[1]): str(value)
        for name, value in payment.items()
        if value is not None and (match := _DETAIL.fullmatch(name))
    }
    # Details 21 to 24 echo other fields of ours, which an order's other lines share.
    for number in (1, 2, 3, 4):
        if details.get(20 + number) == sent[f"ProcessorSpecificDetail{number}"]:
            details.pop(20 + number, None)
    named = sent["ReferenceNumber"] in (*details.values(), payment.get("ReferenceNumber"))
    same_order = str(payment.get("OrderID", sent["OrderID"])) == str(sent["OrderID"])
    try:
        return (
            named
            and same_order
            and all(
                Decimal(payment.get(field) or 0) == sent[field]
                for field in ("Amount", "PromissoryAmount")
            )
        )
    except (InvalidOperation, TypeError, ValueError):
        return False
