"""From an effect's outcome to a transaction's status, published in the same commit."""

from msgspec.structs import replace

from paystream.db.database import Session, as_json
from paystream.disposition import LAST_LOOK
from paystream.effects.book import Book, Entry
from paystream.effects.model import Decision, Done, Effect, Outcome, Refused, details_of
from paystream.effects.operator import check_nothing_is_out
from paystream.effects.store import PlainPlanner, load_book, lock_entities
from paystream.effects.transitions import done
from paystream.errors import OperatorError
from paystream.payments.disposition import was_given_up
from paystream.payments.gateway import Pending, Verdict
from paystream.payments.model import FLOW, Status, Transaction, entity_of
from paystream.payments.service import key_of, transaction_by_id
from schemas.events import TransactionChanged
from schemas.topics import TRANSACTIONS, Publication


class PaymentsPlanner(PlainPlanner):
    """Keeps each transaction's status in step with its effect."""

    async def follow_up(self, session: Session, book: Book) -> None:
        for effect in list(book.changed_effects.values()):
            transaction = await _transaction_of(session, effect)
            if effect.kind != LAST_LOOK:
                await _move(session, book, transaction, _as_of(effect, book, transaction))
            elif details_of(heard := book.heard.get(effect.key), Verdict):
                await _move(session, book, transaction, _with_verdict(transaction, heard))
        for report in (it for it in book.too_late if it.claimed.kind != LAST_LOOK):
            transaction = await _transaction_of(session, report.claimed)
            await _move(session, book, transaction, _with_verdict(transaction, report.outcome))


async def hear_notice(
    session: Session,
    transaction_id: str,
    status: Status,
    decision: Decision,
    reference: str | None = None,
    approval: str | None = None,
) -> Transaction:
    """A status that reached us some other way than as the answer to our call."""
    entity = entity_of(transaction_id)
    async with PlainPlanner().open(session, [entity]) as book:
        transaction = await transaction_by_id(session, transaction_id)
        effect = book.effects_of(entity)[key_of(transaction)]
        if not transaction.is_final and effect.state != "unknown":
            raise OperatorError("it has no answer yet; `paystream effects cancel` can stop it")
        if status == "failure":
            check_nothing_is_out(effect)
        book.journal.append(Entry(entity, effect.key, status, decision.reason, decision.actor))
        noticed = replace(
            transaction,
            status=status,
            reference=reference or transaction.reference,
            approval=approval,
            reason=decision.reason,
        )
        if noticed.is_final and not transaction.is_final:
            book.put(done(effect, status))
        # A person can take back a person's giving up, and not the gateway's own "no".
        return await _move(session, book, transaction, noticed, is_believed=was_given_up(effect))


async def hear_from_gateway(session: Session, transaction_id: str, is_success: bool) -> Transaction:
    """The gateway's own record of a transaction, read because of a notification."""
    entity = entity_of(transaction_id)
    async with PlainPlanner().open(session, [entity]) as book:
        transaction = await transaction_by_id(session, transaction_id)
        effect = book.effects_of(entity)[key_of(transaction)]
        reason = None if is_success else f"{transaction.gateway} has failed it"
        said = replace(transaction, status="success" if is_success else "failure", reason=reason)
        if not transaction.is_final:
            book.put(done(effect, f"{said.status}, by a notification"))
        return await _move(session, book, transaction, said)


async def may_have_happened(session: Session, transaction: Transaction) -> bool:
    """False once the gateway has said no. A person's giving up leaves it open."""
    if transaction.status != "failure":
        return True
    entity = entity_of(transaction.id)
    effect = (await load_book(session, [entity], lock=False)).effects_of(entity)[
        key_of(transaction)
    ]
    return effect.sends > 0 and was_given_up(effect)


async def add_reference(session: Session, transaction_id: str, reference: str) -> None:
    """For a transaction whose answer was lost."""
    await lock_entities(session, [entity_of(transaction_id)])
    await session.rows(
        """UPDATE payment_transactions SET reference = coalesce(reference, %(reference)s)
           WHERE id = %(id)s""",
        id=transaction_id,
        reference=reference,
    )


async def succeeded_after_failing(session: Session, transaction_id: str) -> bool:
    entity = entity_of(transaction_id)
    book = await load_book(session, [entity], lock=False)
    return book.review_of(entity, "success") is not None


def _as_of(effect: Effect, book: Book, transaction: Transaction) -> Transaction:
    outcome = book.heard.get(effect.key)
    if effect.state == "done":
        if outcome is None and effect.result:  # an operator has given the gateway's id for it
            transaction = replace(transaction, reference=effect.result)
        return _with_verdict(transaction, outcome)
    if effect.state == "cancelled":
        return replace(transaction, status="failure", reason=effect.reason)
    if effect.state == "dead":
        if isinstance(outcome, Refused) and outcome.is_final:  # our own fault, so it will recur
            book.ask(FLOW, effect.entity, "refused", f"{effect.key}: {outcome.reason}", ("noted",))
        # Certainly not done. It fails for good, so no redrive may bring it back.
        book.cancel(effect, "it ran out of attempts")
        book.dead_letters = [
            letter for letter in book.dead_letters if letter.effect_key != effect.key
        ]
        return replace(transaction, status="failure", reason=effect.reason)
    if effect.state == "unknown":
        status: Status = "pending" if isinstance(outcome, Pending) else "unknown"
        reference = effect.result or transaction.reference
        return replace(transaction, status=status, reason=effect.reason, reference=reference)
    return transaction


def _with_verdict(transaction: Transaction, outcome: Outcome | None) -> Transaction:
    # With no details, an operator has found it at the gateway.
    details = outcome.details if isinstance(outcome, Done) else None
    verdict = Verdict(True, transaction.reference) if details is None else details
    if not isinstance(verdict, Verdict):  # it stays unknown, for a person
        raise TypeError("a gateway must answer with `success` or `failure`")
    return replace(
        transaction,
        status="success" if verdict.is_success else "failure",
        reference=verdict.reference,
        approval=verdict.approval,
        reason=verdict.reason,
    )


async def _transaction_of(session: Session, effect: Effect) -> Transaction:
    return await transaction_by_id(session, effect.entity.partition(":")[2])


async def _move(
    session: Session, book: Book, old: Transaction, new: Transaction, *, is_believed: bool = True
) -> Transaction:
    """A final status stands, unless a success that `is_believed` follows a failure."""
    if old.is_final:
        if not new.is_final or new.status == old.status:
            return old
        is_booked = new.status == "success" and is_believed
        reason = f"{old.operation} {old.id} ended in {old.status}, and then came {new.status}"
        reason += ". It is booked: see that it was not made a second time" * is_booked
        book.ask(FLOW, entity_of(old.id), new.status, reason, ("noted",))
        if not is_booked:
            return old
    if new != old:
        await session.rows(
            """UPDATE payment_transactions t SET status = r.status, reference = r.reference,
                   approval = r.approval, reason = r.reason
               FROM json_populate_record(NULL::payment_transactions, %(new)s) r
               WHERE t.id = r.id""",
            new=as_json(new),
        )
    if new.status != old.status or new.is_answered != old.is_answered:
        event = TransactionChanged(
            transaction_id=new.id,
            status=new.status,
            gateway=new.gateway,
            operation=new.operation,
            amount_minor=new.amount_minor,
            currency=new.currency,
            subject=new.subject,
            occurred_at=book.now,
        )
        book.publications.append(Publication(TRANSACTIONS, new.id, event))
    return new
