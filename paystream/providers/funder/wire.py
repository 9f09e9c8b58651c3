"""FUNDER's three notifications, and its list of whom to bill."""

from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from paystream.errors import UnusableError
from paystream.money import to_major
from paystream.providers.cardcom.replies import coin_of
from paystream.times import to_iso_seconds
from paystream.webhooks.fields import Fields
from schemas.events import BillingEvent

LABELS = {
    "card_registered": "Token registered",
    "charge_succeeded": "Billing success",
    "charge_failed": "Billing failed",
}

_TRUTH = {"true": True, "false": False}


@dataclass(frozen=True, slots=True)
class Listed:
    user_id: str
    is_eligible: bool
    token: str | None = field(repr=False)
    monthly_amount: object
    """In major units of the card's currency, which only we know."""


def notification(event: BillingEvent, token: str) -> dict[str, Any]:
    """It follows from the event alone, so every delivery has the same body."""
    amount, at = to_major(event.amount_minor, event.currency), to_iso_seconds(event.occurred_at)
    who: dict[str, Any] = {"userId": event.user_id, "token": token}
    if event.kind == "card_registered":
        return who | {
            "cardType": event.card_type,
            "last4Digits": event.last4,
            "monthlyAmount": amount,
            "status": "Active",
            "registeredAt": at,
        }
    charge = {**who, "amount": amount, "coinId": coin_of(event.currency), "orderId": event.order_id}
    if event.kind == "charge_succeeded":
        return charge | {
            "approveNumber": event.approval_number,
            "internalDealNumber": event.deal_number,
            "chargedAt": at,
        }
    return charge | {
        "responseCode": event.response_code,
        "description": event.description,
        "error": event.description,
        "attemptedAt": at,
    }


def read_eligibility(content: Any) -> tuple[list[Listed], list[str]]:
    """The usable rows, and what is wrong with each of the others."""
    rows = Fields(content).value("eligible_users")
    if not isinstance(rows, list):
        raise UnusableError("it has no eligibleUsers list")
    listed, problems, in_doubt = [], [], set()
    for number, row in enumerate(rows):
        try:
            listed.append(_listed(Fields(row, f"eligibleUsers[{number}].")))
        except UnusableError as error:
            problems.append(str(error))
            with suppress(UnusableError):
                in_doubt.add(Fields(row).id("user_id"))
    if problems and not listed:
        raise UnusableError(f"no row is usable: {problems[0]}")
    # A row that cannot be read may be the one that says no.
    return [row for row in listed if row.user_id not in in_doubt], problems


def _listed(row: Fields) -> Listed:
    is_eligible = _TRUTH.get(str(row.value("is_eligible")).lower())
    if is_eligible is None:
        raise row.error("is_eligible", "it is neither true nor false")
    token = row.required_id("token") if is_eligible else row.id("token")
    return Listed(row.required_id("user_id"), is_eligible, token, row.value("monthly_amount"))
