"""The marks that say which months another app has charged, and what follows from them."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

from paystream.billing.old_history import Finding, UserMonth
from paystream.billing.rules import FLOW, Charge, entity_of
from paystream.db.database import Session
from paystream.effects.book import Book

EVERYBODY = ""
"""As a mark's user. It closes the month, and every month before it."""
CHARGED = "another app charged this month"
IN_DOUBT = "another app may have charged this month"

_LOCK = "'charged_elsewhere'::regclass::oid::bigint"
_CHOICES = ("charged", "not-charged")


class Marks(NamedTuple):
    closed_through: str
    """Empty, and so before every month, while none is closed."""
    findings: Mapping[UserMonth, Finding]

    def why_not(self, user_id: str, period: str | None) -> str | None:
        """Why this must not be charged here. A manual charge belongs to no month."""
        if period is None:
            return None
        finding = self.findings.get(UserMonth(user_id, period))
        if period <= self.closed_through or finding == "charged":
            return CHARGED
        return IN_DOUBT if finding == "unknown" else None


async def marks_of(session: Session, users: Collection[str] = ()) -> Marks:
    sql = "SELECT * FROM charged_elsewhere WHERE user_id = ANY(%(users)s)"
    rows = await session.rows(sql, users=[EVERYBODY, *users])
    return Marks(
        max((it["period"] for it in rows if it["user_id"] == EVERYBODY), default=""),
        {UserMonth(it["user_id"], it["period"]): it["status"] for it in rows if it["user_id"]},
    )


async def hold_marks(session: Session, *, to_change: bool = False) -> None:
    """A run holds them while it plans, so whoever marks next finds all that it has planned."""
    await session.rows(f"SELECT pg_advisory_xact_lock{'' if to_change else '_shared'}({_LOCK})")


def ask_whether_charged(book: Book, whose: UserMonth, finding: Finding) -> None:
    reason = (
        f"the other app's history does not say whether it charged user {whose.user_id} for "
        f"{whose.period}. Look at Cardcom. They are billed here only if you say `not-charged`"
    )
    matter, is_open = ("elsewhere", whose.period), finding == "unknown"
    book.ask_while(FLOW, entity_of(whose.user_id), matter, reason if is_open else None, _CHOICES)


def tell_of_two_charges(book: Book, charge: Charge, why: str) -> None:
    reason = f"{charge.key} was charged here, and {why} too. Check at Cardcom, and refund one"
    book.ask(FLOW, entity_of(charge.user_id), ("elsewhere", charge.key), reason, ("noted",))


async def follow_answers(session: Session, book: Book) -> None:
    """A person has said whether the other app charged."""
    answers = {it.id: it for it in book.changed_reviews.values() if it.choice in _CHOICES}
    if not answers:
        return
    users = {review.entity.removeprefix(entity_of("")) for review in answers.values()}
    marks = await marks_of(session, users)
    for whose in (it for it, finding in marks.findings.items() if finding == "unknown"):
        review = book.review_of(entity_of(whose.user_id), ("elsewhere", whose.period))
        if review and review.choice == "charged":
            await _set(session, whose, "charged")
        elif review and review.choice == "not-charged":
            await lift(session, book, whose, marks)


async def lift(session: Session, book: Book, whose: UserMonth, marks: Marks) -> None:
    """The caller holds the user's lock."""
    await _set(session, whose, "not charged")
    ask_whether_charged(book, whose, "not charged")
    user, period = whose
    if period > marks.closed_through:
        # Once the month's first run has passed them, only this review gets them billed.
        reason = (
            f"user {user} is still to be billed for {period}. The schedule or "
            "`paystream billing run` does it. Say `noted` to stop the schedule trying"
        )
        book.ask_while(FLOW, entity_of(user), period, reason, ("noted",))
    else:
        reason = f"user {user} has not paid for {period}, which is closed: charge them by hand"
        book.ask(FLOW, entity_of(user), ("closed", period), reason, ("noted",))


def tell_of_a_changed_answer(book: Book, whose: UserMonth) -> None:
    reason = (
        f"a person had said that the other app did not charge user {whose.user_id} for "
        f"{whose.period}, and its history says that it did. If the person was right, run "
        "`paystream billing reopen --user` again"
    )
    book.ask(FLOW, entity_of(whose.user_id), ("overruled", whose.period), reason, ("noted",))


async def _set(session: Session, whose: UserMonth, finding: Finding) -> None:
    sql = """UPDATE charged_elsewhere SET status = %(status)s
             WHERE user_id = %(user_id)s AND period = %(period)s"""
    await session.rows(sql, status=finding, **whose._asdict())
