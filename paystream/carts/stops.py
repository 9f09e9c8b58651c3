"""What the reviews that others open on a cart mean for its calls."""

from paystream.disposition import HANDLED, MONEY_BACK_CHOICES
from paystream.effects.book import Book
from schemas.events import Cart

NO_CHECKOUT = "no checkout"
"""The matter of a paid cart whose buyer came back, and which nobody may be completing."""


def is_stopped(flow: str, entity: str, book: Book, has_calls_left: bool) -> bool:
    """Money may have gone back, or a person has taken over and may have saved it by hand."""
    reviews = list(book.reviews_of(entity).values())
    if any(it.choice is None and it.choices == MONEY_BACK_CHOICES for it in reviews):
        return True
    if not (handled := sorted(it.id for it in reviews if it.choice == HANDLED)):
        return False
    reason = "a person has handled this cart, and ByDesign could now be sent the rest of it"
    matter = "resume", handled
    if has_calls_left:
        book.ask_while(flow, entity, matter, reason, ("leave", "send"))
    review = book.review_of(entity, matter)
    return review is None or review.choice != "send"


def withdraw_what_has_passed(cart: Cart, book: Book, entity: str) -> None:
    if cart.orders and (review := book.review_of(entity, NO_CHECKOUT)):
        book.withdraw(review)
