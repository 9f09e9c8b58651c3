"""How a paid line's money has changed since it was first announced, each time as a difference."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from paystream.carts.lines import in_currency, words_of
from paystream.carts.rulings import Case
from schemas.events import Cart, PaymentKind, PaymentLine


class Movement(NamedTuple):
    kind: PaymentKind
    amount_minor: int
    occasion: tuple[object, ...]
    """It tells this one's event from the line's others."""


def movements_of(
    cart: Cart,
    line: PaymentLine,
    case: Case | None,
    first_minor: int,
    is_corrected: Callable[[int], bool],
) -> Iterator[Movement]:
    """No more is announced than ByDesign holds: what was saved, or what a person mended it to."""
    announced = in_bydesign = first_minor
    paid = (it for it in words_of(cart, line.id) if it.status == "SUCCESS")
    stated = dict.fromkeys(in_currency(it, line.currency).amount_minor or 0 for it in paid)
    for amount in filter(is_corrected, stated) if len(stated) > 1 else ():
        yield from _difference(amount - announced, "refunded", "restated", amount)
        announced = in_bydesign = amount
    for number, ruling in enumerate(case.rulings if case else ()):
        taken: PaymentKind = "refunded" if ruling.is_refund else "disputed"
        kept = min(ruling.kept_minor, in_bydesign)
        yield from _difference(kept - announced, taken, number)
        announced = kept
        if ruling.kept_minor > in_bydesign and is_corrected(ruling.kept_minor):
            yield from _difference(ruling.kept_minor - announced, taken, number, "corrected")
            announced = in_bydesign = ruling.kept_minor


def _difference(change: int, taken: PaymentKind, *occasion: object) -> Iterator[Movement]:
    if change:
        yield Movement("completed" if change > 0 else taken, abs(change), occasion)
