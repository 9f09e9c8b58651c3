"""What should happen next for a checkout. Only Moola's webhooks can say that it is paid."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Literal

import msgspec
from msgspec import Struct

from paystream.carts.lines import may_yet_succeed
from paystream.checkout.requests import fluid_payment
from paystream.effects.book import Book, Entry
from paystream.effects.model import Details, Effect
from paystream.effects.transitions import done
from paystream.errors import UnusableError
from paystream.money import to_major, to_minor
from paystream.webhooks.fields import Fields
from schemas.events import Cart, PaymentLine
from schemas.values import latest

FLOW = "checkout"
_UNSETTLED, _FAILED = "unsettled", "failed"
FLUID, MOOLA, BYDESIGN = "fluid", "moola", "bydesign-customers"
CUSTOMER, ORDER, PAYMENT, COMPLETE = "customer", "order", "payment", "checkout"

_ENTITY = "checkout:"

Stage = Literal["unpaid", "under_review", "completing", "complete"]


class Checkout(Struct, frozen=True, kw_only=True):
    cart_token: str
    payment_account_id: str
    total_minor: int
    currency: str
    changed_currency: bool = False
    """Pages in several currencies may then be open."""
    payer: str
    confirmation_url: str | None = None


@dataclass(frozen=True)
class CheckedOut(Details):
    """Fluid's answer to the call that made the order."""

    body: bytes


@dataclass
class Progress:
    stage: Stage
    waiting_for: list[str] = field(default_factory=list)
    spoken_for: Decimal = Decimal(0)
    """Of an unpaid cart: what Moola has taken, or is taking. No new order may ask for it."""
    unsettled: tuple[str, ...] = ()
    """The lines that it may still be taking, or that it took and we cannot count."""


def entity_of(token: str) -> str:
    return _ENTITY + token


def token_in(entity: str) -> str | None:
    return entity.removeprefix(_ENTITY) if entity.startswith(_ENTITY) else None


def key_of(kind: str, token: str) -> str:
    return f"{FLUID}:{kind}:{token}"


def intent(receiver: str, kind: str, fact: str, entity: str, request: object) -> Effect:
    return Effect(
        key=f"{receiver}:{kind}:{fact}",
        flow=FLOW,
        entity=entity,
        receiver=receiver,
        kind=kind,
        request=msgspec.json.encode(request).decode(),
    )


def paid_towards(checkout: Checkout, cart: Cart) -> Decimal:
    return _sum(line for line in cart.lines if line.status == "SUCCESS" and _counts(checkout, line))


def ask_about_unsettled(token: str, progress: Progress, book: Book) -> None:
    """For a buyer who was turned away. Moola may never say how such a line ended."""
    for line_id in progress.unsettled:
        reason = (
            f"the buyer of cart {token} wants to pay, and line {line_id} is still unsettled or "
            f"cannot be counted. Say `{_FAILED}` once Moola holds nothing for it"
        )
        book.ask_while(FLOW, entity_of(token), (_UNSETTLED, line_id), reason, (_FAILED,))


def _unsettled(checkout: Checkout, cart: Cart, book: Book) -> list[PaymentLine]:
    found = []
    for line in cart.lines:
        review = book.review_of(entity_of(checkout.cart_token), (_UNSETTLED, line.id))
        is_uncounted = line.status == "SUCCESS" and not _counts(checkout, line)
        if (is_uncounted or may_yet_succeed(cart, line)) and not cart.orders:
            found += [] if review and review.choice == _FAILED else [line]
        elif review:
            book.withdraw(review)
    return found


def _sum(lines: Iterable[PaymentLine]) -> Decimal:
    return sum((to_major(line.amount_minor or 0, line.currency) for line in lines), Decimal(0))


def _counts(checkout: Checkout, line: PaymentLine) -> bool:
    """A line that names no currency is taken to be in the cart's, if it has only ever had one."""
    if line.amount_minor is None:
        return False
    if line.currency_assumed:
        return not checkout.changed_currency
    return line.currency == checkout.currency


def why_not_covered(fluid_cart: Fields, paid: Decimal, currency: str) -> str | None:
    """None if what Moola took still pays for the cart as Fluid now has it."""
    try:
        if fluid_cart.word("currency_code") not in (None, currency):
            return f"Fluid's cart is no longer in {currency}"
        total = to_major(to_minor(fluid_cart.value("amount_total"), currency), currency)
    except UnusableError as error:
        return f"cannot read the total of Fluid's cart: {error}"
    return f"Fluid's cart grew to {total} {currency}; Moola took {paid}" if total > paid else None


def plan_checkout(checkout: Checkout, cart: Cart, book: Book, is_stopped: bool = False) -> Progress:
    """A cart `is_stopped` while money may have gone back, or once a person has taken it over."""
    token = checkout.cart_token
    entity = entity_of(token)
    effects = book.effects_of(entity)
    payment, completion = effects.get(key_of(PAYMENT, token)), effects.get(key_of(COMPLETE, token))
    paid, total = paid_towards(checkout, cart), to_major(checkout.total_minor, checkout.currency)
    _show_stray_money(checkout, cart, book)
    unsettled = _unsettled(checkout, cart, book)

    if cart.orders or (completion and completion.state == "done"):
        if completion and completion.state == "unknown":
            order_id = latest(cart.orders, "fluid_order_id")
            book.put(done(completion, order_id))
            book.journal.append(Entry(entity, completion.key, "settled by Fluid's webhook"))
        _hold_back(book, (payment, completion), "Fluid has the order already")
        return Progress("complete")
    if any(line.taken_back_by for line in cart.lines):
        _hold_back(book, (payment, completion), "Moola has taken a payment back")
        return Progress("under_review")
    if paid < total:
        _hold_back(book, (payment, completion), "the cart is not paid in full")
        owed = f"{total - paid} {checkout.currency}"
        awaited = f"Moola's webhook to confirm a payment of {owed}"
        # A line that cannot be counted may be for all of it.
        is_known = all(_counts(checkout, line) for line in unsettled)
        spoken_for = paid + _sum(unsettled) if is_known else total
        return Progress("unpaid", [awaited], spoken_for, tuple(line.id for line in unsettled))
    if is_stopped:
        _hold_back(book, (payment, completion), "the cart is with a person")
        return Progress("under_review")
    if cart.kyc_status in ("REVIEW", "DECLINE"):
        _hold_back(book, (payment, completion), f"KYC is {cart.kyc_status}")
        return Progress("under_review", ["KYC approval, before the Fluid order is made"])

    covered = {"paid": str(paid), "currency": checkout.currency}
    if payment is None or payment.state != "done":
        request = {"account": checkout.payment_account_id, "body": fluid_payment(token)}
        book.want(intent(FLUID, PAYMENT, token, entity, request | covered))
    elif payment.result:
        request = {"payment_uuid": payment.result}
        book.want(intent(FLUID, COMPLETE, token, entity, request | covered))
    else:
        reason = f"Fluid has the payment for cart {token}, but we lack its id: check it out there"
        book.ask(FLOW, entity, "no uuid", reason, ("noted",))
    return Progress("completing", ["Fluid's order"])


def _show_stray_money(checkout: Checkout, cart: Cart, book: Book) -> None:
    """We cannot refund at Moola, so money that buys no order needs a person."""
    token = checkout.cart_token
    entity = entity_of(token)
    paid, total = paid_towards(checkout, cart), to_major(checkout.total_minor, checkout.currency)
    taken = [line for line in cart.lines if line.status == "SUCCESS"]
    uncounted = sorted(line.id for line in taken if not _counts(checkout, line))
    state = f"cart {token} is for {total} {checkout.currency}, and Moola took {paid}"
    if paid > total:
        book.ask(FLOW, entity, ("overpaid", str(paid)), state, ("noted",))
    payment = book.effects_of(entity).get(key_of(PAYMENT, token))
    is_not_ours = cart.orders and not (payment and payment.may_have_happened)
    doubts = {
        "short": 0 < paid < total and "the rest is unpaid",
        "uncounted": uncounted and f"{', '.join(uncounted[:5])}: no amount in that currency",
        "kyc": taken and not cart.orders and cart.kyc_status == "DECLINE" and "KYC is DECLINE",
        "elsewhere": taken and is_not_ours and "we did not make its order, so it may be paid twice",
    }
    for matter, doubt in doubts.items():
        book.ask_while(FLOW, entity, matter, f"{state}; {doubt}" if doubt else None, ("noted",))


def is_order_under_way(token: str, book: Book) -> bool:
    completion = book.effects_of(entity_of(token)).get(key_of(COMPLETE, token))
    return completion is not None and completion.may_have_happened


def _hold_back(book: Book, effects: tuple[Effect | None, ...], reason: str) -> None:
    for effect in effects:
        if effect and effect.state in ("waiting", "dead"):
            book.cancel(effect, reason)
