"""What a gateway says of a transaction afterwards: it has cleared, or money was taken back."""

from paystream.db.database import Session
from paystream.effects.store import open_review
from paystream.errors import RefusedError
from paystream.ids import stable_id
from paystream.money import to_major
from paystream.payments import model as module
from paystream.payments.model import Transaction
from paystream.payments.planner import add_reference, hear_from_gateway, may_have_happened
from paystream.shop.finding import WON, Stray
from paystream.wallet.payments import SUBJECT_PREFIX, finish, record_chargeback

_BY_REFERENCE = """
    SELECT * FROM payment_transactions
    WHERE reference = %(reference)s AND gateway = %(gateway)s ORDER BY created_at LIMIT 1
"""
_UNNAMED = """
    SELECT * FROM payment_transactions
    WHERE reference IS NULL AND gateway = %(gateway)s
      AND (id = %(id)s OR (instrument = %(instrument)s AND operation IN ('authorize', 'capture')))
"""
_REFUNDS = "SELECT * FROM payment_transactions WHERE parent_id = %(id)s AND operation = 'refund'"
_CHARGEBACKS = """
    SELECT id, amount_minor, description FROM wallet_payments
    WHERE parent_id = %(id)s AND kind = 'chargeback'
"""
_REPORTED = "reported by the gateway as "


async def hear(session: Session, gateway: str, stray: Stray, is_last_try: bool) -> bool:
    """False if it cannot be placed yet, and should be heard again."""
    finding = stray.finding
    found = await session.structs(
        Transaction, _BY_REFERENCE, gateway=gateway, reference=finding.provider_ref
    )
    if not found and (reference := finding.provider_ref):
        found = await _unanswered(session, gateway, stray)
        if len(found) > 1 or any(it.status == "pending" for it in found):
            if is_last_try:
                for it in found:
                    await _tell(session, it, reference, f"may be {reference}: look it up")
            return False  # an answer that is on its way will say whose it is
        for it in found:
            await add_reference(session, it.id, reference)
    if not found:
        await _tell_of_stray_money(session, gateway, stray)
        await _tell_of_a_failed_refund(session, gateway, stray)
        return True
    transaction = found[0]
    if finding.status in ("paid", "denied") or finding.refunds:  # what went back came first
        transaction = await hear_from_gateway(session, transaction.id, finding.status != "denied")
    if (case := finding.dispute_ref) and case not in finding.refunds:
        await _tell_of_a_dispute(session, transaction, case)
    if not finding.refunds:
        return True
    own = await session.structs(Transaction, _REFUNDS, id=transaction.id)
    outside = {k: v for k, v in finding.refunds.items() if all(it.reference != k for it in own)}
    if outside and not is_last_try and any(not (it.is_final or it.reference) for it in own):
        return False  # it may be our own refund, whose answer is on its way
    for it in own:
        if it.reference in finding.refunds:
            await hear_from_gateway(session, it.id, True)
    for reference, amount in outside.items():
        money = f"{to_major(amount, transaction.currency)} {transaction.currency}"
        booked = await _book(session, transaction, reference, amount, own)
        what = "The wallet is debited" if booked else "It is not booked: see whether it must be"
        await _tell(session, transaction, reference, f"lost {money} as {reference}. {what}")
    return True


async def _tell_of_stray_money(session: Session, gateway: str, stray: Stray) -> None:
    """A browser can capture by itself the order that it gave us for a wallet."""
    finding = stray.finding
    if finding.status == "paid" and stray.instrument:
        sql = """SELECT * FROM payment_transactions
                 WHERE reference IS NULL AND instrument = %(instrument)s ORDER BY created_at DESC"""
        for it in (await session.structs(Transaction, sql, instrument=stray.instrument))[:1]:
            what = f"failed, and {gateway} has taken its order's money as {finding.provider_ref}"
            await _tell(session, it, finding.provider_ref or "", f"{what}. It is not booked")


async def _tell_of_a_failed_refund(session: Session, gateway: str, stray: Stray) -> None:
    """One that was made at the gateway, and so was booked as a chargeback."""
    refund = stray.finding.provider_ref or ""
    paid = await session.structs(
        Transaction, _BY_REFERENCE, gateway=gateway, reference=stray.parent_ref
    )
    for transaction in paid:
        if await _has_lost_money(session, transaction):
            what = f"had refund {refund}, which has failed: credit the wallet if it was debited"
            await _tell(session, transaction, f"{refund}:failed", what)


async def _tell_of_a_dispute(session: Session, transaction: Transaction, case: str) -> None:
    if case.endswith(WON) and await _has_lost_money(session, transaction):
        what = "won its dispute: credit the wallet with what has come back"
        await _tell(session, transaction, case, what)
    else:
        await _tell(session, transaction, case.removesuffix(WON), "is disputed")


async def _has_lost_money(session: Session, transaction: Transaction) -> bool:
    payment_id = (transaction.subject or "").removeprefix(SUBJECT_PREFIX)
    return bool(await session.rows(_CHARGEBACKS, id=payment_id))


async def _unanswered(session: Session, gateway: str, stray: Stray) -> list[Transaction]:
    """The transactions that could have made this record, and never learned its id."""
    unnamed = await session.structs(
        Transaction,
        _UNNAMED,
        gateway=gateway,
        id=stray.finding.attempt_id,
        instrument=stray.instrument,
    )
    money = stray.finding.amount_minor, stray.finding.currency
    alike = (it for it in unnamed if (it.amount_minor, it.currency) == money)
    return [it for it in alike if await may_have_happened(session, it)]


async def _book(
    session: Session, transaction: Transaction, reference: str, amount: int, own: list[Transaction]
) -> bool:
    subject = transaction.subject or ""
    if not subject.startswith(SUBJECT_PREFIX) or transaction.status != "success":
        return False
    payment = await finish(session, subject.removeprefix(SUBJECT_PREFIX), transaction.id)
    earlier = await session.rows(_CHARGEBACKS, id=payment.id)
    chargeback_id = f"pay_{stable_id(transaction.id, reference)[:20]}"
    if any(row["id"] == chargeback_id for row in earlier):
        return True
    # A person may have entered this very money, without the gateway's id for it.
    unnamed = [it.amount_minor for it in own if it.status != "failure" and not it.reference]
    unnamed += (r["amount_minor"] for r in earlier if _REPORTED not in (r["description"] or ""))
    if amount in unnamed or payment.transaction_id != transaction.id:
        return False
    try:
        await record_chargeback(session, payment.id, amount, chargeback_id, _REPORTED + reference)
    except RefusedError:
        return False
    return True


async def _tell(session: Session, transaction: Transaction, case: str, what: str) -> None:
    reason = f"{transaction.gateway} {transaction.operation} {transaction.id} {what}"
    await open_review(session, module.FLOW, module.entity_of(transaction.id), case, reason)
