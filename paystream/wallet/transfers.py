"""Movements that involve no gateway: transfers, holds, reversals and an operator's credits."""

from paystream.db.database import Session
from paystream.effects.book import Book
from paystream.effects.model import Effect
from paystream.effects.store import save_book
from paystream.errors import RefusedError
from paystream.ids import new_id
from paystream.ledger.rules import Transfer, operator_account
from paystream.ledger.store import open_ledger, wallet_by_id
from paystream.wallet.payments import FLOW

EXPIRE = "expire"


async def transfer(
    session: Session,
    from_wallet: str,
    to_wallet: str,
    amount_minor: int,
    currency: str | None,
    reason: str,
    hold_seconds: int | None = None,
) -> Transfer:
    """With `hold_seconds`, only reserve the amount, for that long at most."""
    async with open_ledger(session, [from_wallet, to_wallet]) as ledger:
        source, target = ledger.wallet(from_wallet), ledger.wallet(to_wallet)
        booked = ledger.book(
            Transfer(
                id=new_id("hold" if hold_seconds else "tr"),
                kind="hold" if hold_seconds else "transfer",
                debit=source.id,
                credit=target.id,
                amount_minor=amount_minor,
                currency=currency or source.currency,
                reason=reason,
            )
        )
    if hold_seconds:
        book = Book()
        book.want(
            Effect(
                key=_expiry_key(booked.id),
                flow=FLOW,
                entity=f"hold:{booked.id}",
                receiver=FLOW,
                kind=EXPIRE,
                request=booked.id,
                due_in=hold_seconds,
            )
        )
        await save_book(session, book)
    return booked


async def credit(
    session: Session, wallet_id: str, amount_minor: int, currency: str | None, reason: str
) -> Transfer:
    currency = currency or (await wallet_by_id(session, wallet_id)).currency
    source = operator_account(currency)
    async with open_ledger(session, [wallet_id], [source]) as ledger:
        return ledger.book(
            Transfer(
                id=new_id("tr"),
                debit=source,
                credit=ledger.wallet(wallet_id).id,
                amount_minor=amount_minor,
                currency=currency,
                reason=reason,
            )
        )


async def post_hold(session: Session, hold_id: str, amount_minor: int | None) -> Transfer:
    async with open_ledger(session, about=hold_id) as ledger:
        _check_is_free(ledger.find(hold_id))
        # The job that voids an expired hold may be late. The deadline is not.
        sql = "SELECT due_at <= now() OR sends > 0 FROM effects WHERE key = %(key)s"
        if await session.value(sql, key=_expiry_key(hold_id)) and not ledger.has_ended(hold_id):
            raise RefusedError(f"{hold_id} has expired")
        return ledger.post(new_id("tr"), hold_id, amount_minor)


async def void_hold(session: Session, hold_id: str) -> Transfer:
    async with open_ledger(session, about=hold_id) as ledger:
        _check_is_free(ledger.find(hold_id))
        return ledger.void(new_id("tr"), hold_id, "voided")


async def expire_hold(session: Session, effect: Effect) -> None:
    async with open_ledger(session, about=effect.request) as ledger:
        if not ledger.has_ended(effect.request):
            ledger.void(new_id("tr"), effect.request, "expired")


async def reverse(session: Session, transfer_id: str, reason: str) -> Transfer:
    async with open_ledger(session, about=transfer_id) as ledger:
        _check_is_free(ledger.find(transfer_id))
        return ledger.reverse(new_id("tr"), transfer_id, reason)


def _expiry_key(hold_id: str) -> str:
    return f"{FLOW}:{EXPIRE}:{hold_id}"


def _check_is_free(booked: Transfer) -> None:
    if any(account.startswith("clearing:") for account in (booked.debit, booked.credit)):
        raise RefusedError(f"{booked.id} mirrors money at a gateway, and follows only that gateway")
