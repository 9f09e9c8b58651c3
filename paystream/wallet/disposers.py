"""Reads what the dispositions of wallet payments, and of other transactions, follow from."""

import msgspec

from paystream.db.database import Session
from paystream.disposers import Disposer, evidence_of, first_look
from paystream.disposition import Disposed
from paystream.payments.disposition import Try, disposition_of
from paystream.payments.model import Transaction, entity_of
from paystream.settings import Settings
from paystream.wallet.disposition import dispose
from paystream.wallet.payments import SUBJECT_PREFIX, Payment

_TRIES = """
    SELECT t.*, ARRAY(SELECT status FROM payment_transactions WHERE parent_id = t.id) AS followed_by
    FROM payment_transactions t WHERE {column} = ANY(%(values)s) ORDER BY created_at, id
"""
_PAYMENTS = "SELECT * FROM wallet_payments WHERE id = ANY(%(ids)s)"
_BOOKED = "SELECT id FROM ledger_transfers WHERE id = ANY(%(ids)s)"


async def read_payments(session: Session, settings: Settings, ids: list[str]) -> list[Disposed]:
    payments = await session.structs(Payment, _PAYMENTS, ids=ids)
    subjects = [SUBJECT_PREFIX + payment.id for payment in payments]
    tries = await _tries(session, "subject", subjects)
    entities = [*subjects, *(entity_of(it.transaction.id) for it in tries)]
    evidence = await evidence_of(session, settings, entities)
    bookings = {_booking_of(it.transaction): it.transaction for it in tries}
    booked = {row["id"] for row in await session.rows(_BOOKED, ids=list(bookings))}
    # A late reversal of a reservation that has ended books nothing.
    unbooked = {
        transaction.id
        for booking, transaction in bookings.items()
        if transaction.status == "success" and transaction.operation != "reverse"
        if booking not in booked
    }
    in_progress = {it.transaction_id for it in payments if it.state == "ConfirmInProgress"}
    unbooked |= {it.id for it in bookings.values() if it.is_final and it.id in in_progress}
    return [
        dispose(
            subject,
            (payment.amount_minor, payment.currency),
            [it for it in tries if it.transaction.subject == subject],
            unbooked,
            evidence,
            first_look(settings),
        )
        for subject, payment in zip(subjects, payments, strict=True)
    ]


async def read_transactions(session: Session, settings: Settings, ids: list[str]) -> list[Disposed]:
    """Of those that belong to no wallet payment."""
    tries = await _tries(session, "id", ids)
    tries = [it for it in tries if not (it.transaction.subject or "").startswith(SUBJECT_PREFIX)]
    evidence = await evidence_of(session, settings, [entity_of(it.transaction.id) for it in tries])
    return [
        Disposed(
            entity_of(it.transaction.id),
            it.transaction.operation,
            it.transaction.amount_minor,
            it.transaction.currency,
            *disposition_of(it, evidence, first_look(settings)),
        )
        for it in tries
    ]


async def _tries(session: Session, column: str, values: list[str]) -> list[Try]:
    rows = await session.rows(_TRIES.format(column=column), values=values)
    return [
        Try(msgspec.convert(row, Transaction), row["created_at"], row["followed_by"])
        for row in rows
    ]


def _booking_of(transaction: Transaction) -> str:
    is_going_out = transaction.operation in ("refund", "credit")
    return f"{transaction.id}:post" if is_going_out else transaction.id


DISPOSERS = (
    Disposer(SUBJECT_PREFIX.rstrip(":"), read_payments),
    Disposer("transaction", read_transactions),
)
