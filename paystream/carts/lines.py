"""One line from all that Moola has said of it, oldest word first."""

import re
from collections.abc import Sequence
from typing import get_args

from msgspec.structs import replace

from paystream.money import exponent_of
from schemas.events import MAX_AMOUNT_MINOR, Cart, LineStatus, PaymentLine

_RANK = {status: rank for rank, status in enumerate(get_args(LineStatus))}
# No retry can follow these, so they count against a success whenever they were received.
_MONEY_WENT_BACK = re.compile(r"REFUND|REVERS|CHARGE.{0,2}BACK")
_ENDED = re.compile(r"CANCEL|VOID|EXPIRE|REJECT|DENIED|DECLIN|FAIL|ABANDON")


def merge_line(words: Sequence[PaymentLine]) -> PaymentLine:
    """`Success` outranks every word, and `taken_back_by` keeps those that contradict it."""
    if len(words) == 1 and not words[0].word:
        return words[0]
    status = max((it.status for it in words), key=_RANK.__getitem__)
    own = [it for it in reversed(words) if it.status == status]
    others = [it for it in reversed(words) if it.status != status]
    # Another final word's amount is that of another try.
    figures = (*own, *(it for it in others if not verdict_in(it)))
    line = next((it for it in figures if it.amount_minor is not None), own[0])
    if stated := next((it for it in (line, *own, *others) if not it.currency_assumed), None):
        line = in_currency(line, stated.currency)
        line = replace(line, currency_assumed=line.currency != stated.currency)
    return replace(
        line,
        status=status,
        word=next((it.word for it in own if it.word), own[0].word),
        type=next((it.type for it in (*own, *others) if it.type), None),
        order_reference=next(
            (it.order_reference for it in (*own, *others) if it.order_reference), None
        ),
        taken_back_by=_contradictions(words),
    )


def in_currency(line: PaymentLine, currency: str | None) -> PaymentLine:
    """For a line that names none. Its figure in major units stands, or else nothing changes."""
    if not line.currency_assumed or currency in (None, line.currency):
        return line
    assert currency is not None
    scaled, lost = divmod(
        (line.amount_minor or 0) * 10 ** exponent_of(currency), 10 ** exponent_of(line.currency)
    )
    if lost or scaled > MAX_AMOUNT_MINOR:
        return line
    amount = None if line.amount_minor is None else scaled
    return replace(line, amount_minor=amount, currency=currency)


def words_of(cart: Cart, line_id: str) -> list[PaymentLine]:
    return [it for payment in cart.payments for it in payment.lines if it.id == line_id]


def unknown_words(cart: Cart, line: PaymentLine) -> list[str]:
    """Any of them may mean paid. Once Moola has said `Success`, they no longer matter."""
    if line.status == "SUCCESS":
        return []
    unknown = (verdict_in(it) for it in words_of(cart, line.id) if it.status == "UNKNOWN")
    return sorted({word for word in unknown if word})


def may_yet_succeed(cart: Cart, line: PaymentLine) -> bool:
    """Pending, or left with a word that we do not know and that does not sound like an end."""
    if line.status not in ("PENDING", "UNKNOWN"):
        return False
    return not _ENDED.search(words_of(cart, line.id)[-1].word or "")


def is_money_back(word: PaymentLine) -> bool:
    return bool(_MONEY_WENT_BACK.search(word.word or ""))


def _contradictions(words: Sequence[PaymentLine]) -> tuple[str, ...]:
    found: set[str] = set()
    was_paid = False
    for verdict in filter(None, map(verdict_in, words)):
        if verdict == "SUCCESS":
            was_paid = True
        elif was_paid or _MONEY_WENT_BACK.search(verdict):
            found.add(verdict)
    return tuple(sorted(found))


def verdict_in(line: PaymentLine) -> str | None:
    """None for `Pending`, and for a line that came with no status."""
    if line.status == "PENDING" or (line.status, line.word) == ("UNKNOWN", ""):
        return None
    return line.word or line.status
