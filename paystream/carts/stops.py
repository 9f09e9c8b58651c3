"""What the reviews that others open on a cart mean for its calls."""

from collections.abc import Sequence

from paystream.disposition import HANDLED, MONEY_BACK_CHOICES
from paystream.effects.book import Book
from schemas.events import Cart, PaymentLine

NO_CHECKOUT = "no checkout"
"""The matter of a paid cart whose buyer came back, and which nobody may be completing."""

_LEAVE_OR_SEND = ("leave", "send")


def is_stopped(entity: str, lines: Sequence[PaymentLine], book: Book) -> bool:
    """Money may have gone back, or a person has taken over and may have saved it by hand."""
    if _may_have_gone_back(entity, book):
        return True
    if not (matter := _resuming(entity, lines, book)):
        return False
    review = book.review_of(entity, matter)
    return review is None or review.choice != "send"


def ask_whether_to_resume(flow: str, entity: str, lines: Sequence[PaymentLine], book: Book) -> None:
    if _may_have_gone_back(entity, book) or not (matter := _resuming(entity, lines, book)):
        return
    reason = "a person has handled this cart, and ByDesign could now be sent the rest of it"
    asked = book.ask(flow, entity, matter, reason, _LEAVE_OR_SEND)
    for review in list(book.reviews_of(entity).values()):
        if review.choices == _LEAVE_OR_SEND and review.id != asked.id:
            book.withdraw(review)


def withdraw_what_has_passed(cart: Cart, book: Book, entity: str) -> None:
    if cart.orders and (review := book.review_of(entity, NO_CHECKOUT)):
        book.withdraw(review)


def _may_have_gone_back(entity: str, book: Book) -> bool:
    reviews = book.reviews_of(entity).values()
    return any(it.choice is None and it.choices == MONEY_BACK_CHOICES for it in reviews)


def _resuming(entity: str, lines: Sequence[PaymentLine], book: Book) -> object | None:
    """None unless it was handled. The answer does not cover money that comes later."""
    handled = sorted(it.id for it in book.reviews_of(entity).values() if it.choice == HANDLED)
    money = [(it.id, it.status, it.amount_minor) for it in lines if it.status != "DECLINED"]
    return ("resume", handled, sorted(money, key=str)) if handled else None
