"""What a person has ruled on a line that Moola took back, or gave a word that we do not know.

A ruling covers the words that had been said when it was made, and later ones that agree with it.
"""

from collections.abc import Mapping
from typing import NamedTuple

from msgspec.structs import replace

from paystream.carts.lines import in_currency, is_money_back, unknown_words, verdict_in, words_of
from paystream.effects.book import Book
from schemas.events import Cart, PaymentLine

PAID, UNPAID, PART = "paid", "unpaid", "part"


class Ruling(NamedTuple):
    choice: str
    kept_minor: int
    is_refund: bool


class Case(NamedTuple):
    rulings: tuple[Ruling, ...]
    """Oldest first."""
    open_matter: object | None
    """What a person has yet to rule on."""
    returned_minor: int
    """What Moola says went back. Its refunds have no ids, so equal amounts count once."""


def cases_of(cart: Cart, book: Book, entity: str) -> dict[str, Case]:
    """By the id of each line that is, or was, for a person."""
    return {
        line.id: case_of(cart, line, book, entity)
        for line in cart.lines
        if line.taken_back_by or unknown_words(cart, line)
    }


def ruled_lines(cart: Cart, cases: Mapping[str, Case]) -> tuple[PaymentLine, ...]:
    return tuple([as_ruled(it, cases[it.id]) if it.id in cases else it for it in cart.lines])


def lines_that_lost_money(cart: Cart, cases: Mapping[str, Case]) -> set[str]:
    """The ids of those that Moola took back, and that a person last ruled not wholly paid."""
    rulings = {line.id: cases[line.id].rulings for line in cart.lines if line.taken_back_by}
    return {line_id for line_id, made in rulings.items() if made and made[-1].choice != PAID}


def case_of(cart: Cart, line: PaymentLine, book: Book, entity: str) -> Case:
    rulings: list[Ruling] = []
    returned: set[int] = set()
    matter: object | None = None
    whole = line.amount_minor or 0
    finals = (it for it in words_of(cart, line.id) if verdict_in(it))
    ruled_on: set[str | None] = set()
    for number, word in enumerate(finals, 1):
        if is_money_back(word):
            returned.add(in_currency(word, line.currency).amount_minor or 0)
        agrees_with = PAID if word.status == "SUCCESS" else UNPAID
        is_said_again = verdict_in(word) in ruled_on and not line.taken_back_by
        ruled_on.add(verdict_in(word))
        if rulings and matter is None and (rulings[-1].choice == agrees_with or is_said_again):
            continue
        matter = "taken back", line.id, number
        review = book.review_of(entity, matter)
        kept = {PAID: whole, UNPAID: 0, PART: max(whole - sum(returned), 0)}
        if review and review.choice in kept:
            rulings.append(Ruling(review.choice, kept[review.choice], bool(returned)))
            matter = None
    return Case(tuple(rulings), matter, sum(returned))


def as_ruled(line: PaymentLine, case: Case) -> PaymentLine:
    """It keeps its `taken_back_by` only while the case is open."""
    if case.open_matter or not case.rulings:
        return line
    ruling, line = case.rulings[-1], replace(line, taken_back_by=())
    if ruling.choice == PART:
        return replace(line, amount_minor=ruling.kept_minor)
    return replace(line, status="SUCCESS" if ruling.choice == PAID else "DECLINED")
