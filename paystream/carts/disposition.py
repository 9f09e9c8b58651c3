"""Where a cart stands."""

from collections.abc import Sequence
from datetime import datetime, timedelta

from paystream.carts.items import items_of
from paystream.carts.lines import verdict_in
from paystream.carts.plan import Progress, entity_of
from paystream.carts.rulings import PART, UNPAID
from paystream.disposition import Disposed, Disposition, Evidence, Finished, NeedsPerson, Waiting
from paystream.providers.bydesign.requests import CARD, CASH, post_key, save_key
from paystream.times import to_datetime
from schemas.events import Cart, PaymentLine

CASH_WITHIN = timedelta(days=14)

_BY_HAND = "If you finish or refund it by hand instead, say `handled`"


def dispose(cart: Cart, progress: Progress, evidence: Evidence) -> Disposed:
    """`progress` is the cart's plan. `evidence` has only what is stored, and not what it plans."""
    at_stake = [line for line in progress.lines if line.status not in ("DECLINED", "FAILED")]
    amount, currency = _money_in(at_stake or progress.lines[-1:])
    disposition = _disposition(cart, progress, at_stake, evidence)
    return Disposed(
        entity_of(cart.cart_token),
        "payment",
        amount,
        currency,
        disposition,
        words_heard=len(cart.payments),
        items=items_of(cart, progress),
    )


def _disposition(
    cart: Cart, progress: Progress, at_stake: list[PaymentLine], evidence: Evidence
) -> Disposition:
    entity, heard_at = entity_of(cart.cart_token), to_datetime(cart.updated_at)
    effects = evidence.book.effects_of(entity)
    if asked := evidence.asked(entity):
        return asked
    if calls := evidence.calls(effects.values(), "ByDesign to take its Saves and its Post"):
        return calls
    if unheard := _unheard_word(cart):
        advice = "See in Moola's records whether money went back, mend ByDesign, and say `handled`"
        return NeedsPerson(f"Moola said something else of line {unheard} after `Success`", advice)
    if not at_stake:
        return _with_nothing_paid(cart, evidence)

    def is_done(key: str) -> bool:
        return key in effects and effects[key].state == "done"

    order_id = progress.order_id or 0
    is_saved = all(is_done(save_key(order_id, line.id)) for line in at_stake)
    is_posted = is_done(post_key(order_id))
    promised = [line for line in at_stake if line.status != "SUCCESS" or line.type == CASH]
    is_only_cash = all(line.type == CASH and line.status == "PENDING" for line in at_stake)
    since = _since(cart, at_stake)
    if progress.missing and not (is_saved and is_posted):
        advice = f"Have Moola or Fluid send it. {_BY_HAND}"
        what = " and ".join(progress.missing)
        return evidence.wait(what, since, advice, CASH_WITHIN * is_only_cash)
    if evidence.was_decided(entity, "leave"):
        return Finished("a person has left it as it is")
    if promised and is_saved:
        lasts = CASH_WITHIN * all(line.type == CASH for line in promised)
        advice = "Once the money is in, mend its Save, post the order, and say `handled`"
        return evidence.wait(f"line {promised[0].id} to be paid", since, advice, lasts)
    if is_saved and is_posted:
        return Finished("it is saved, and its order is posted")
    if is_saved and evidence.was_decided(entity, UNPAID, PART):
        return Finished("money went back, and its order was left to a person")
    advice = f"Run `paystream replay bydesign --cart {cart.cart_token}`. {_BY_HAND}"
    return evidence.wait("its order to be posted" if is_saved else "its Saves", heard_at, advice)


def _with_nothing_paid(cart: Cart, evidence: Evidence) -> Disposition:
    heard_at = to_datetime(cart.updated_at)
    loaded = {card.line_id for card in cart.cards}
    # A card and a card line may belong together whatever their ids.
    without_a_card = [it for it in cart.lines if it.type == CARD and it.id not in loaded]
    if len(loaded - {line.id for line in cart.lines}) > len(without_a_card):
        advice = f"Moola loaded a card for it: have the payment's webhook sent again. {_BY_HAND}"
        return evidence.wait("a payment line from Moola", heard_at, advice)
    if cart.lines:
        return Finished("it was not paid")
    return Waiting("a payment", heard_at, heard_at + evidence.overdue_after, may_have_moved=False)


def _unheard_word(cart: Cart) -> str | None:
    """The line that had one. Release 0.1.0 finished such a cart, and its plan is left as it was."""
    uncontested = {line.id for line in cart.lines if not line.taken_back_by}
    paid: set[str] = set()
    for word in (word for payment in cart.payments for word in payment.lines):
        if word.status == "SUCCESS":
            paid.add(word.id)
        elif word.status == "UNKNOWN" and verdict_in(word) and word.id in paid & uncontested:
            return word.id
    return None


def _since(cart: Cart, lines: Sequence[PaymentLine]) -> datetime:
    """When the last of them got its status. Saying it again, or more about it, adds no time."""
    first_said: dict[tuple[str, str], int] = {}
    for payment in cart.payments:
        for word in payment.lines:
            first_said.setdefault((word.id, word.status), payment.received_at)
    times = (first_said.get((line.id, line.status), cart.updated_at) for line in lines)
    return to_datetime(max(times))


def _money_in(lines: Sequence[PaymentLine]) -> tuple[int | None, str | None]:
    """Of the lines in the first one's currency."""
    if not lines:
        return None, None
    amounts = [it.amount_minor for it in lines if it.currency == lines[0].currency]
    known = [amount for amount in amounts if amount is not None]
    return (sum(known) if known else None), lines[0].currency
