"""A cart that another system recorded. People may have finished it by hand, long ago."""

from msgspec.structs import replace

from paystream.disposition import HANDLED
from paystream.effects.book import Book, Entry
from paystream.effects.model import Review

IMPORTED = "imported"
"""The result of a call that the other system made."""

_UNPOSTED = "imported, and not posted"
_CHOICES = ("post", "leave")


def is_inherited(entity: str, book: Book) -> bool:
    if book.reviews_of(entity) and book.review_of(entity, _UNPOSTED):
        return True
    return any(effect.result == IMPORTED for effect in book.effects_of(entity).values())


def hold_the_post(flow: str, entity: str, book: Book) -> None:
    """The question stays withdrawn until the order could be posted."""
    if book.review_of(entity, _UNPOSTED) is None:
        book.put_review(_unasked(flow, entity, _UNPOSTED, _reason(None), _CHOICES))


def leave_unposted(flow: str, entity: str, book: Book, *, for_good: bool) -> None:
    """Unless it is `for_good`, a person is still asked once a promised line has been paid."""
    matter = _UNPOSTED if for_good else (_UNPOSTED, "promised")
    review = book.review_of(entity, matter) or _unasked(
        flow, entity, matter, _reason(None), _CHOICES
    )
    if review.choice not in _CHOICES:
        book.put_review(replace(review, choice="leave"))
        book.journal.append(Entry(entity, review.id, "decided: leave", "by --unposted leave"))


def note_handing_back(flow: str, entity: str, book: Book, at: int) -> None:
    """It then counts as handled by a person, so nothing more is sent for it unless one says so."""
    if not was_handed_back(entity, book, at):
        reason = "it was handed back to the Rails droplet, and may have been finished by hand"
        review = _unasked(flow, entity, ("handed back", at), reason, (HANDLED,))
        book.put_review(replace(review, choice=HANDLED))


def was_handed_back(entity: str, book: Book, at: int) -> bool:
    return book.review_of(entity, ("handed back", at)) is not None


def may_be_posted(flow: str, entity: str, book: Book, order_id: int | None) -> bool:
    """`order_id` is None unless all else allows a Post, and none has been made."""
    if book.review_of(entity, _UNPOSTED) is None:
        return True
    reason = _reason(order_id) if order_id else None
    return book.ask_while(flow, entity, _UNPOSTED, reason, _CHOICES) == "post"


def _reason(order_id: int | None) -> str:
    order = f"order {order_id}" if order_id else "its order"
    return (
        f"the Rails droplet saved this cart, and has no record of posting {order}. "
        "Say `post` only if ByDesign still has it as entered, and it is to ship"
    )


def _unasked(
    flow: str, entity: str, matter: object, reason: str, choices: tuple[str, ...]
) -> Review:
    """Withdrawn, and with nothing in the journal."""
    scrap = Book()
    scrap.withdraw(scrap.ask(flow, entity, matter, reason, choices))
    [review] = scrap.changed_reviews.values()
    return review
