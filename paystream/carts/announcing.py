"""The payment events that hold for a cart."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from decimal import Decimal
from functools import partial

from paystream.carts.inherited import IMPORTED
from paystream.carts.movements import movements_of
from paystream.carts.rulings import Case
from paystream.effects.book import Book
from paystream.effects.model import Effect
from paystream.ids import stable_id
from paystream.money import exponent_of, to_major
from paystream.providers.bydesign.requests import PAID, Terms, paid_at
from schemas.events import Cart, PaymentEvent, PaymentKind, PaymentLine


@dataclass
class Announcements:
    flow: str
    entity: str
    cart: Cart
    book: Book
    cases: Mapping[str, Case]
    is_inherited: bool
    events: list[PaymentEvent] = field(default_factory=list)
    imported_minor: dict[str, int] = field(default_factory=dict)

    def of_a_saved_line(self, line: PaymentLine, save: Effect, saved: Terms) -> None:
        if saved.status == PAID:
            # Not `to_minor`: if Moola has since changed the currency, that could stop the plan.
            first_minor = int(saved.amount.scaleb(exponent_of(line.currency)))
            if save.result == IMPORTED:
                self.imported_minor[line.id] = first_minor
            else:
                self._add(line, "completed", first_minor)
            self._add_what_followed(line, first_minor)
        elif (whole := self._whole_of(line)) and self._is_corrected(line, whole):
            self._add(line, "completed", whole)
            self._add_what_followed(line, whole)

    def of_a_promise_kept(self, line: PaymentLine) -> None:
        """A person has mended its Save. A mend to the whole amount is announced already."""
        if not self._is_corrected(line, self._whole_of(line)):
            self._add(line, "completed", line.amount_minor or 0)

    def if_it_failed(self, line: PaymentLine) -> None:
        if line.status in ("DECLINED", "FAILED") and not self.is_inherited:
            self._add(line, "failed", line.amount_minor or 0)

    def _add_what_followed(self, line: PaymentLine, first_minor: int) -> None:
        if self.book.reviews_of(self.entity):  # only a person's word changes it
            case, is_corrected = self.cases.get(line.id), partial(self._is_corrected, line)
            for moved in movements_of(self.cart, line, case, first_minor, is_corrected):
                self._add(line, moved.kind, moved.amount_minor, *moved.occasion)

    def _whole_of(self, ruled: PaymentLine) -> int:
        """Before any ruling."""
        return next(line.amount_minor or 0 for line in self.cart.lines if line.id == ruled.id)

    def _is_corrected(self, line: PaymentLine, amount_minor: int) -> bool:
        paid = Terms(PAID, to_major(amount_minor, line.currency), Decimal(0))
        review = self.book.review_of(self.entity, ("changed", line.id, str(paid)))
        return review is not None and review.choice == "corrected"

    def _add(self, line: PaymentLine, kind: PaymentKind, amount_minor: int, *more: object) -> None:
        token, occurred_at = self.cart.cart_token, paid_at(self.cart)
        if more:  # a later movement must not change the totals of the day of the payment
            occurred_at = max(occurred_at, self.cart.payments[-1].received_at)
        self.events.append(
            PaymentEvent(
                event_id=stable_id(self.flow, token, line.id, kind, *more),
                flow=self.flow,
                provider="moola",
                kind=kind,
                reference=token,
                payment_id=line.id,
                amount_minor=amount_minor,
                currency=line.currency,
                occurred_at=occurred_at,
            )
        )
