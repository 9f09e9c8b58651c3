"""Charges: a row and an effect for each try, and the events that follow from its outcome.

Three things keep a user to one successful charge a month: the user's lock while a run decides, a
unique index on the row, and a Cardcom id that is the same for every try. Cardcom cannot
know of another app's charge, so there the marks in `elsewhere.py` take that id's place.
"""

from collections.abc import Sequence
from datetime import timedelta
from itertools import count

from msgspec import Struct
from msgspec.structs import replace

from paystream.billing.cards import card_by_id, cards_of
from paystream.billing.elsewhere import marks_of, tell_of_two_charges
from paystream.billing.rules import (
    CHARGE,
    DEACTIVATED,
    FLOW,
    RECEIVER,
    Card,
    Charge,
    entity_of,
    not_billed,
    order_id,
)
from paystream.db.database import Session, as_json
from paystream.disposition import LAST_LOOK, call_behind
from paystream.effects.book import Book, Entry
from paystream.effects.interfaces import Planner
from paystream.effects.model import Details, Effect
from paystream.effects.transitions import done
from paystream.errors import NotFoundError, RefusedError
from paystream.ids import stable_id
from paystream.ledger.store import wallet_by_id
from paystream.money import to_major
from paystream.providers.cardcom.client import external_id
from paystream.providers.cardcom.replies import APPROVED, Transaction
from paystream.times import to_datetime
from schemas.events import BillingEvent, PaymentEvent
from schemas.topics import BILLING_EVENTS, PAYMENT_EVENTS, Publication

_PLANNED = "key, user_id, card_id, period, amount_minor, currency, order_id, wallet_id"
_INSERT = f"""
    INSERT INTO charges ({_PLANNED})
    SELECT {_PLANNED} FROM json_populate_recordset(NULL::charges, %(charges)s)
"""
_UPDATE = """
    UPDATE charges c SET
        status = r.status, response_code = r.response_code, description = r.description,
        approval_number = r.approval_number, deal_number = r.deal_number, settled_at = r.settled_at
    FROM json_populate_recordset(NULL::charges, %(charges)s) AS r WHERE c.key = r.key
"""


class ChargeRequest(Struct):
    card_id: int
    amount_minor: int
    currency: str
    external_id: str


def monthly_charge(book: Book, card: Card, amount_minor: int, period: str, number: int) -> Charge:
    """`number` counts the user's tries in the month."""
    key = f"{RECEIVER}:{CHARGE}:{card.user_id}:{period}:{number}"
    return replace(_charge(book, key, card, amount_minor, card.currency), period=period)


async def plan_charges(session: Session, book: Book, charges: Sequence[Charge]) -> None:
    for charge in charges:
        fact = (charge.user_id, charge.period) if charge.period else (charge.key,)
        request = ChargeRequest(
            charge.card_id, charge.amount_minor, charge.currency, external_id(*fact)
        )
        book.want(
            Effect(
                key=charge.key,
                flow=FLOW,
                entity=entity_of(charge.user_id),
                receiver=RECEIVER,
                kind=CHARGE,
                request=as_json(request),
            )
        )
    if charges:
        await session.rows(_INSERT, charges=as_json(await _with_own_order_ids(session, charges)))


async def plan_manual_charge(
    session: Session,
    planner: Planner,
    idempotency_key: str,
    user_id: str,
    amount_minor: int,
    currency: str,
    card_id: int | None = None,
    wallet_id: str | None = None,
) -> str:
    """Returns the charge's key. It does not count as the month's charge."""
    async with planner.open(session, [entity_of(user_id)]) as book:
        cards = await cards_of(session, [user_id])
        usable = [card for card in cards if card.is_active and card_id in (None, card.id)]
        if not usable:
            raise NotFoundError("the user has no such active token")
        if wallet_id and (held := (await wallet_by_id(session, wallet_id)).currency) != currency:
            raise RefusedError(f"currency mismatch: {wallet_id} holds {held}, not {currency}")
        key = f"{RECEIVER}:{CHARGE}:manual:{stable_id(idempotency_key)}"
        charge = replace(
            _charge(book, key, usable[-1], amount_minor, currency), wallet_id=wallet_id
        )
        await plan_charges(session, book, [charge])
    return key


async def deactivate_card(session: Session, planner: Planner, card_id: int) -> Card:
    card = await card_by_id(session, card_id)
    entity = entity_of(card.user_id)
    async with planner.open(session, [entity]) as book:
        await session.rows("UPDATE cards SET is_active = false WHERE id = %(id)s", id=card_id)
        book.journal.append(Entry(entity, f"token {card_id}", "deactivated"))
        for effect in list(book.effects_of(entity).values()):
            if effect.kind == CHARGE and effect.state in ("waiting", "dead"):
                book.put(effect)  # so that `follow_charges` looks at it
    return replace(card, is_active=False)


async def charge_by_key(session: Session, key: str) -> Charge:
    return (await session.structs(Charge, "SELECT * FROM charges WHERE key = %(key)s", key=key))[0]


async def follow_charges(session: Session, book: Book) -> None:
    _follow_last_looks(book)
    changed = {e.key: e for e in book.changed_effects.values() if e.kind == CHARGE}
    decided = {r.entity for r in book.changed_reviews.values() if r.choice is not None}
    keys = [*changed, *(key for entity in decided for key in book.effects_of(entity))]
    if not keys:
        return
    results = {effect.key: details for effect, details in book.just_done(CHARGE)}
    charges = await session.structs(
        Charge,
        "SELECT * FROM charges WHERE key = ANY(%(keys)s) AND status <> 'succeeded'",
        keys=keys,
    )
    marks = await marks_of(session, {charge.user_id for charge in charges})
    moved = []
    for charge in charges:
        effect = book.effects_of(entity_of(charge.user_id))[charge.key]
        if charge.key in results and charge.status == "cancelled":
            reason = f"{charge.key} was cancelled, and then Cardcom answered: {effect.result}"
            book.ask(FLOW, effect.entity, ("late", charge.key), reason, ("noted",))
            is_approved = getattr(results[charge.key], "is_approved", False)
            if is_approved and not await _has_another_try(session, charge):
                moved.append(_settled(book, charge, results[charge.key]))
        elif charge.key in results:
            moved.append(_settled(book, charge, results[charge.key]))
        elif charge.status == "held":
            moved.append(_if_accepted(book, charge))
        elif effect.state in ("waiting", "dead") and (
            why := marks.why_not(charge.user_id, charge.period)
        ):
            book.cancel(effect, why)
        elif effect.state in ("waiting", "dead") and not await _is_active(session, charge):
            book.cancel(effect, DEACTIVATED)
            if charge.period:
                reason = not_billed(charge.user_id, charge.period, DEACTIVATED)
                book.ask_while(FLOW, effect.entity, charge.period, reason, ("noted",))
        if (
            charge.status == "pending"
            and book.effects_of(effect.entity)[effect.key].state == "cancelled"
        ):
            moved.append(replace(charge, status="cancelled", settled_at=to_datetime(book.now)))
    for charge in (it for it in moved if it.status in ("succeeded", "held")):
        if why := marks.why_not(charge.user_id, charge.period):
            tell_of_two_charges(book, charge, why)
    if moved:
        await session.rows(_UPDATE, charges=as_json(moved))


def _follow_last_looks(book: Book) -> None:
    """One that found the charge stands for the call's own, late answer."""
    for look, details in book.just_done(LAST_LOOK):
        call = book.effects_of(look.entity)[call_behind(look)]
        if isinstance(details, Transaction) and call.state == "cancelled":
            book.put(done(call, look.result))
            book.heard[call.key] = book.heard[look.key]


def _charge(book: Book, key: str, card: Card, amount_minor: int, currency: str) -> Charge:
    if amount_minor <= 0:
        raise RefusedError("the amount must be above zero")
    now = to_datetime(book.now)
    return Charge(
        key=key,
        user_id=card.user_id,
        card_id=card.id,
        amount_minor=amount_minor,
        currency=currency,
        order_id=order_id(card.user_id, now),
        created_at=now,
    )


async def _with_own_order_ids(session: Session, charges: Sequence[Charge]) -> list[Charge]:
    """An order id counts seconds. FUNDER could take two charges that share one for a redelivery."""
    sql = "SELECT order_id FROM charges WHERE user_id = ANY(%(users)s)"
    taken = {row["order_id"] for row in await session.rows(sql, users=[c.user_id for c in charges])}
    distinct = []
    for charge in charges:
        ids = (order_id(charge.user_id, charge.created_at + timedelta(seconds=n)) for n in count())
        distinct.append(
            replace(charge, order_id=next(wallet_id for wallet_id in ids if wallet_id not in taken))
        )
    return distinct


async def _has_another_try(session: Session, charge: Charge) -> bool:
    """It has the same Cardcom id, and so is answered with this very charge and books it."""
    sql = """SELECT true FROM charges WHERE user_id = %(user)s AND period = %(period)s
             AND status NOT IN ('declined', 'cancelled')"""
    return bool(await session.value(sql, user=charge.user_id, period=charge.period))


async def _is_active(session: Session, charge: Charge) -> bool:
    return (await card_by_id(session, charge.card_id)).is_active


def _settled(book: Book, charge: Charge, details: Details | None) -> Charge:
    # With no details, an operator has found the charge at Cardcom.
    result = details if isinstance(details, Transaction) else Transaction(APPROVED, True)
    charge = replace(
        charge,
        response_code=result.code,
        description=result.difference or result.description,
        approval_number=result.approval_number,
        deal_number=result.deal_number,
        settled_at=to_datetime(book.now),
    )
    if result.difference:
        return _if_accepted(book, replace(charge, status="held"))
    return _announced(
        book, replace(charge, status="succeeded" if result.is_approved else "declined")
    )


def _if_accepted(book: Book, charge: Charge) -> Charge:
    """A held charge keeps its month closed, and FUNDER hears nothing unless it is accepted."""
    ours = f"{to_major(charge.amount_minor, charge.currency)} {charge.currency}"
    reason = f"{charge.key} asked for {ours}, and {charge.description}"
    review = book.ask(FLOW, entity_of(charge.user_id), charge.key, reason, ("corrected", "leave"))
    if review.choice == "corrected":
        return _announced(book, replace(charge, status="succeeded"))
    return charge


def _announced(book: Book, charge: Charge) -> Charge:
    succeeded = charge.status == "succeeded"
    event_id = stable_id(charge.key, charge.status)
    for_funder = BillingEvent(
        event_id=event_id,
        kind="charge_succeeded" if succeeded else "charge_failed",
        user_id=charge.user_id,
        card_id=charge.card_id,
        amount_minor=charge.amount_minor,
        currency=charge.currency,
        occurred_at=book.now,
        order_id=charge.order_id,
        approval_number=charge.approval_number,
        deal_number=charge.deal_number,
        response_code=charge.response_code,
        description=charge.description,
    )
    for_all = PaymentEvent(
        event_id=event_id,
        flow=FLOW,
        provider=RECEIVER,
        kind="completed" if succeeded else "failed",
        reference=charge.user_id,
        payment_id=charge.deal_number or charge.order_id,
        amount_minor=charge.amount_minor,
        currency=charge.currency,
        occurred_at=book.now,
        wallet_id=charge.wallet_id,
    )
    book.publications.append(Publication(BILLING_EVENTS, charge.user_id, for_funder))
    book.publications.append(Publication(PAYMENT_EVENTS, charge.user_id, for_all))
    return charge
