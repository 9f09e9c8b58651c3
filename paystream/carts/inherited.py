"""A cart that another system recorded. People may have finished it by hand, long ago."""

from msgspec.structs import replace

from paystream.effects.book import Book, Entry

IMPORTED = "imported"
"""The result of a call that the other system made."""

_UNPOSTED = "imported, and not posted"
_CHOICES = ("post", "leave")


def is_inherited(entity: str, book: Book) -> bool:
    if book.reviews_of(entity) and book.review_of(entity, _UNPOSTED):
        return True
    return any(effect.result == IMPORTED for effect in book.effects_of(entity).values())


def hold_the_post(flow: str, entity: str, book: Book, *, is_left: bool) -> None:
    """The question stays withdrawn until the order could be posted."""
    if (review := book.review_of(entity, _UNPOSTED)) is None:
        unheard = Book()  # so that the journal tells of no question yet
        unheard.withdraw(unheard.ask(flow, entity, _UNPOSTED, _reason(None), _CHOICES))
        [review] = map(book.put_review, unheard.changed_reviews.values())
    if is_left and review.choice not in _CHOICES:
        book.put_review(replace(review, choice="leave"))
        book.journal.append(Entry(entity, review.id, "decided: leave", "by --unposted leave"))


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
