"""Whom to charge in a month, and when."""

import re
from calendar import monthrange
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Literal, NamedTuple
from zoneinfo import ZoneInfo

from msgspec import Struct

from paystream.errors import OperatorError, SealedError, UnusableError
from paystream.money import to_minor
from paystream.providers.funder.wire import Listed

FLOW = "billing"
RECEIVER = "cardcom"
VERIFY = "verify"
CHARGE = "charge"
SEALED = "no key opens the card"
DEACTIVATED = "the card was deactivated"


class Card(Struct, frozen=True, kw_only=True):
    id: int
    user_id: str
    sealed: str
    brand: str | None
    last4: str | None
    monthly_minor: int | None
    currency: str
    is_active: bool
    created_at: datetime


class Charge(Struct, frozen=True, kw_only=True):
    id: int = 0
    key: str
    user_id: str
    card_id: int
    period: str | None = None
    amount_minor: int
    currency: str
    order_id: str
    wallet_id: str | None = None
    status: Literal["pending", "held", "succeeded", "declined", "cancelled"] = "pending"
    response_code: int | None = None
    description: str | None = None
    approval_number: str | None = None
    deal_number: str | None = None
    created_at: datetime
    settled_at: datetime | None = None


@dataclass(frozen=True)
class DeclineRule:
    max_tries: int
    retry_after: timedelta


class Bill(NamedTuple):
    card: Card
    amount_minor: int


class Skip(NamedTuple):
    reason: str
    problem: str | None = None
    """Set where somebody should look at the user's rows."""

    @property
    def leaves_money_owed(self) -> bool:
        """FUNDER wants the user billed, and neither we nor Cardcom have said no."""
        return self.reason in (SEALED, "no matching active card", "malformed", "no monthly amount")


NOT_ELIGIBLE = Skip("not eligible")


def entity_of(user_id: str) -> str:
    return f"user:{user_id}"


def decide(
    rows: Sequence[Listed],
    cards: Sequence[Card],
    token_of: Callable[[Card], str],
    earlier: Sequence[Charge],
    rule: DeclineRule,
    now: datetime,
) -> Bill | Skip:
    """For one user: FUNDER's rows, the stored cards oldest first, and the month's charges."""
    if not any(row.is_eligible for row in rows):
        return NOT_ELIGIBLE
    if skip := _because_of(earlier, rule, now):
        return skip
    active, sealed = {}, []
    for card in (it for it in cards if it.is_active):
        try:
            active[token_of(card).lower()] = card
        except SealedError:
            sealed.append(card.id)
    matched = [(row, active[key]) for row in rows if (key := (row.token or "").lower()) in active]
    if not any(row.is_eligible for row, _ in matched):
        if sealed:
            return Skip(SEALED, f"no key in PAYSTREAM_ENCRYPTION_KEYS opens token {sealed[-1]}")
        return Skip("no matching active card")
    try:
        bills = [Bill(card, _amount(row, card)) for row, card in matched if row.is_eligible]
    except UnusableError as error:
        return Skip("malformed", f"monthlyAmount: {error}")
    bill = max(bills, key=lambda it: it.card.id)
    contradicted = any(card is bill.card and not row.is_eligible for row, card in matched)
    contradicted |= any(row.token is None for row in rows)  # a "no" for the user as a whole
    if contradicted or len({(it.amount_minor, it.card.currency) for it in bills}) > 1:
        return Skip("malformed", "the user's rows disagree with each other")
    return bill if bill.amount_minor else Skip("no monthly amount")


def order_id(user_id: str, at: datetime) -> str:
    return f"ORDER-{user_id}-{at:%Y%m%d%H%M%S}"


def checked_period(text: str) -> str:
    """One month has one spelling, because the spelling is part of the duplicate key."""
    if match := re.fullmatch(r"(2[0-9]{3})-(0?[1-9]|1[0-2])", text.strip()):
        return f"{match[1]}-{int(match[2]):02}"
    raise OperatorError(f"{text!r} is not a month such as 2027-02")


def period_at(now: datetime, time_zone: str) -> str:
    return f"{now.astimezone(ZoneInfo(time_zone)):%Y-%m}"


def period_before(period: str) -> str:
    year, month = map(int, period.split("-"))
    return f"{year - (month == 1)}-{month - 1 or 12:02}"


def due_at(period: str, day: int, hour: int, time_zone: str) -> datetime:
    year, month = map(int, period.split("-"))
    last_day = monthrange(year, month)[1]
    return datetime(year, month, min(day, last_day), hour, tzinfo=ZoneInfo(time_zone))


def not_billed(user_id: str, period: str, why: str) -> str:
    """The reason of the review that stays open while a month is owed."""
    return (
        f"user {user_id} was not billed for {period}: {why}. Mend that, and the schedule or "
        "`paystream billing run` for that month bills them. Say `noted` to stop the schedule trying"
    )


def is_due(now: datetime, day: int, hour: int, time_zone: str) -> bool:
    """From the scheduled hour to the month's end. A short month bills on its last day."""
    local = now.astimezone(ZoneInfo(time_zone))
    return (local.day, local.hour) >= (min(day, monthrange(local.year, local.month)[1]), hour)


def _because_of(earlier: Sequence[Charge], rule: DeclineRule, now: datetime) -> Skip | None:
    statuses = {charge.status for charge in earlier}
    if "succeeded" in statuses:
        return Skip("already charged")
    if statuses & {"pending", "held"}:
        return Skip("a charge is under way")
    declines = [c.settled_at or c.created_at for c in earlier if c.status == "declined"]
    if len(declines) >= rule.max_tries:
        return Skip("declined, with no tries left")
    if declines and now - max(declines) < rule.retry_after:
        return Skip("declined, and too soon to try again")
    return None


def _amount(row: Listed, card: Card) -> int:
    theirs = 0 if row.monthly_amount is None else to_minor(row.monthly_amount, card.currency)
    return theirs or card.monthly_minor or 0
