"""Whether a cart's lines pay for its order, and asking a person where that is in doubt."""

from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Literal

from msgspec.structs import replace

from paystream.carts.cover import Total
from paystream.carts.lines import may_yet_succeed
from paystream.effects.book import Book
from paystream.providers.bydesign import requests as bydesign
from schemas.events import Cart, PaymentLine

SHORT = "short"

Standing = Literal["paid", "nothing", "failed", "promised", "open"]
"""What a line does for its order, once ByDesign has all that it should have of that line."""


@dataclass
class Posting:
    flow: str
    entity: str
    book: Book
    cart: Cart
    lines: Sequence[PaymentLine]
    standings: Sequence[Standing]
    """One for each of `lines`."""
    _: KW_ONLY
    order_id: int | None
    """None where nobody is to be asked, as while something else holds the order back."""
    has_undecided_lines: bool
    has_lost_money: bool

    def is_paid_for(self, total: Total | None) -> bool:
        if total is None:
            return self._is_paid_for_an_unknown_total()
        is_covered = total.is_covered_by(self._lines_that_are("paid"))
        promised = [line.id for line in self._lines_that_are("promised")]
        doubt = None
        if self.order_id and is_covered and promised:
            doubt = f"order {self.order_id} is paid, and line {promised[0]} may yet pay it again"
        elif self.order_id and not self.has_undecided_lines:
            doubt = self._shortfall(total)
        is_allowed = self._ask_whether_to_post(doubt)
        return "open" not in self.standings and (is_allowed or (is_covered and not promised))

    def _is_paid_for_an_unknown_total(self) -> bool:
        """A failed line may have been the rest of the price, or a try that another made good."""
        order_id, is_whole, standings = self.order_id, not self.has_lost_money, set(self.standings)
        if is_whole and standings <= {"paid", "nothing"}:
            self._ask_whether_to_post(None)
            return True
        doubt = None
        if order_id and is_whole and standings - {"nothing"} == {"paid", "failed"}:
            paid = Total(None, None).paid_by(self._lines_that_are("paid"))
            doubt = f"order {order_id} has a failed line and no known total, and Moola took {paid}"
        return self._ask_whether_to_post(doubt)

    def _lines_that_are(self, standing: Standing) -> Iterator[PaymentLine]:
        paired = zip(self.lines, self.standings, strict=True)
        return (line for line, it in paired if it == standing)

    def _shortfall(self, total: Total) -> str | None:
        """None while promised lines could fill it."""
        hoped_for = [
            line
            for line in self.lines
            if line.status == "SUCCESS" or may_yet_succeed(self.cart, line)
        ]
        if total.is_covered_by(hoped_for):
            return None
        cost = "a total that cannot be read" if total.amount is None else total.amount
        return (
            f"order {self.order_id} is for {cost} {total.currency or ''}".strip()
            + f", and Moola's lines pay {total.paid_by(hoped_for)} of that"
        )

    def _ask_whether_to_post(self, doubt: str | None) -> bool:
        if not (doubt or self.book.reviews_of(self.entity)):
            return False
        choices: tuple[str, ...] = ("post", "leave")
        post = self.book.effects_of(self.entity).get(bydesign.post_key(self.order_id or 0))
        earlier = self.book.review_of(self.entity, SHORT)
        if earlier and earlier.choice == "leave" and self.has_undecided_lines:
            self.book.withdraw(replace(earlier, choice=None))  # the money has come into doubt since
        if doubt and post and post.may_have_happened:
            doubt, choices = f"{doubt}; it may be posted already", ("leave",)
        elif doubt and earlier and earlier.choice == "post" and earlier.reason != doubt:
            self.book.put_review(replace(earlier, choice=None))  # it was given on other figures
        return self.book.ask_while(self.flow, self.entity, SHORT, doubt, choices) == "post"
