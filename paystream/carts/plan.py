"""What should happen next for a cart, given what has happened.

`plan_cart` runs after every change to the cart, to one of its effects, or to a review. It states
the whole of what is wanted each time, so running it again changes nothing.
"""

from dataclasses import dataclass, field
from typing import Literal

from msgspec.structs import replace

from paystream.carts.announcing import Announcements
from paystream.carts.cover import Total, total_of
from paystream.carts.inherited import is_inherited, may_be_posted
from paystream.carts.lines import in_currency, unknown_words
from paystream.carts.posting import SHORT, Posting, Standing
from paystream.carts.rulings import (
    PAID,
    PART,
    UNPAID,
    Case,
    cases_of,
    lines_that_lost_money,
    ruled_lines,
)
from paystream.carts.stops import ask_whether_to_resume, is_stopped, withdraw_what_has_passed
from paystream.disposition import is_of_a_disposition
from paystream.effects.book import Book
from paystream.effects.model import Effect, Review
from paystream.money import to_major
from paystream.providers.bydesign import requests as bydesign
from paystream.providers.bydesign.requests import Terms
from schemas.events import Cart, PaymentEvent, PaymentLine
from schemas.values import latest

FLOW = "carts"
POST_OVERTAKEN = "the Post got no clear answer, and the cart has changed since"
_PREFIX = "cart:"
_IF_LEFT = "if you leave it, an order that is not yet posted is yours to post"
_BY_HAND = "save it and post the order in ByDesign yourself, and then say `leave`"

Status = Literal[
    "pending", "kyc_pending", "kyc_declined", "matched", "recording", "recorded", "failed"
]
_STANDINGS: dict[int | None, Standing] = {
    bydesign.PAID: "paid",
    bydesign.PROMISED: "promised",
    bydesign.FAILED: "failed",
    None: "nothing",
}


@dataclass(frozen=True)
class Rules:
    card_wait_seconds: float
    account_id: int


@dataclass
class Progress:
    status: Status = "pending"
    order_id: int | None = None
    waiting_for: list[str] = field(default_factory=list)
    events: list[PaymentEvent] = field(default_factory=list)
    """Every payment event that holds for the cart, whether or not it was published before."""
    lines: tuple[PaymentLine, ...] = ()
    """In the order's currency, and as a person has decided where Moola contradicted itself."""
    may_post: bool = False
    imported_minor: dict[str, int] = field(default_factory=dict)
    """By line: what another system saved as paid. No event tells of it."""
    missing: list[str] = field(default_factory=list)
    """What Moola or Fluid has yet to say. `waiting_for` has these, and the calls and reviews."""


def entity_of(token: str) -> str:
    return _PREFIX + token


def token_of(entity: str) -> str:
    return entity.removeprefix(_PREFIX)


def plan_cart(
    cart: Cart,
    status: Status,
    book: Book,
    rules: Rules,
    origin: str | None = None,
    checkout: Total | None = None,
    is_closed: bool = False,
) -> Progress:
    """`status` is the one that the last plan gave: `recorded` never goes back.

    `checkout` is the total that our own checkout has. A cart that `is_closed` was finished by a
    release that compared no totals, and is not judged again.
    """
    if checkout and not is_closed and not latest(cart.orders, "currency"):
        cart = replace(
            cart, lines=tuple(in_currency(line, checkout.currency) for line in cart.lines)
        )
    total = None if is_closed else total_of(cart, checkout)
    plan = _Plan(cart, total, status == "recorded", book, rules, origin)
    if checkout is None:  # which looks for stray money itself
        plan.show_second_payment()
    return plan.make(is_closed)


class _Plan:
    def __init__(
        self,
        cart: Cart,
        total: Total | None,
        was_recorded: bool,
        book: Book,
        rules: Rules,
        origin: str | None,
    ) -> None:
        self.cart = cart
        self.total = total
        self.was_recorded = was_recorded
        self.book = book
        self.rules = rules
        self.origin = origin
        self.entity = entity_of(cart.cart_token)
        self.effects = book.effects_of(self.entity)
        self.is_inherited = was_recorded and is_inherited(self.entity, book)
        self.wanted: set[str] = set()
        self.approved = cart.kyc_status == "APPROVE"
        self.cases = cases_of(cart, book, self.entity)
        self.undecided = {line_id for line_id, case in self.cases.items() if case.open_matter}
        self.lost_money = lines_that_lost_money(cart, self.cases)
        self.announce = Announcements(FLOW, self.entity, cart, book, self.cases, self.is_inherited)
        self.progress = Progress(
            lines=ruled_lines(cart, self.cases),
            events=self.announce.events,
            imported_minor=self.announce.imported_minor,
        )

    def show_second_payment(self) -> None:
        paid = [line for line in self.progress.lines if line.status == "SUCCESS"]
        reason = None
        if self.total and (spare := self.total.spare_line(paid)):
            reason = f"the order is paid without line {spare.id} too: refund it at Moola"
        self.book.ask_while(FLOW, self.entity, "paid twice", reason, ("noted",))

    def make(self, is_closed: bool = False) -> Progress:
        cart, progress = self.cart, self.progress
        order_id, disputed = self._order()
        progress.order_id = order_id
        lines = progress.lines
        if not is_closed:
            self._ask_for_rulings(order_id)
        may_call = self.approved and not disputed and not any(line.taken_back_by for line in lines)
        if self.book.reviews_of(self.entity):
            withdraw_what_has_passed(cart, self.book, self.entity)
            if may_call and order_id is not None and self._has_calls_left(order_id):
                ask_whether_to_resume(FLOW, self.entity, lines, self.book)
            may_call &= not is_stopped(self.entity, lines, self.book)
        self._note_what_is_missing()

        standings = [self._line(line, order_id, may_call) for line in lines]
        states = {ln.id: save.state for ln in lines if (save := self._save_of(ln, order_id))}
        saved = {line_id for line_id, state in states.items() if state == "done"}
        payable = {line.id for line in lines if line.status != "DECLINED"}
        if saved and not self.approved:
            reason = f"KYC became {cart.kyc_status} after a payment was saved"
            self._ask(("kyc", cart.kyc_status), reason, ("noted",))
        matched = bool(order_id and payable and may_call)
        posting = Posting(
            FLOW,
            self.entity,
            self.book,
            cart,
            lines,
            standings,
            order_id=order_id if matched and not is_closed else None,
            has_undecided_lines=bool(self.undecided),
            has_lost_money=bool(self.lost_money),
        )
        is_paid_for = posting.is_paid_for(self.total)
        progress.may_post = matched and is_paid_for
        if self.book.reviews_of(self.entity):
            post = self.effects.get(bydesign.post_key(order_id or 0))
            is_due = progress.may_post and not (post and post.state == "done")
            progress.may_post &= may_be_posted(
                FLOW, self.entity, self.book, order_id if is_due else None
            )
        if order_id and progress.may_post:
            self._want(bydesign.post_key(order_id), bydesign.POST, bydesign.post_request(order_id))
        elif order_id:
            # Settling an unknown Post sends it again, which would release the order.
            self.book.leave_to_a_person(self.entity, bydesign.post_key(order_id), POST_OVERTAKEN)
        self.book.keep_only(self.entity, self.wanted, "the cart changed before it was sent")

        progress.status = self._status(
            complete=bool(saved) and payable <= saved,
            save_states={state for line_id, state in states.items() if line_id in payable},
            matched=matched,
        )
        progress.waiting_for[:0] = progress.missing
        progress.waiting_for += self.book.open_work(self.entity)
        return progress

    def _has_calls_left(self, order_id: int) -> bool:
        """Whether one that has not gone out would, if nothing stood in the way."""
        lines = [line for line in self.progress.lines if line.status != "DECLINED"]
        calls = [self._save_of(line, order_id) for line in lines]
        if any(call.state == "dead" for call in self.effects.values()):
            return False
        if all(line.status == "SUCCESS" and line.type != bydesign.CASH for line in lines):
            calls.append(self.effects.get(bydesign.post_key(order_id)))
        return bool(lines) and not all(call and call.may_have_happened for call in calls)

    def _ask_for_rulings(self, order_id: int | None) -> None:
        """We cannot tell a late delivery from a reversal, so a contradiction is for a person."""
        contested = (line for line in self.progress.lines if line.id in self.undecided)
        asked = {self._ask_for_ruling(line, self.cases[line.id], order_id).id for line in contested}
        for review in list(self.book.reviews_of(self.entity).values()):
            if UNPAID in review.choices and review.id not in asked:
                self.book.withdraw(review)  # Moola has said more since

    def _ask_for_ruling(self, line: PaymentLine, case: Case, order_id: int | None) -> Review:
        money = f"{to_major(line.amount_minor or 0, line.currency)} {line.currency}"
        words = line.taken_back_by or unknown_words(self.cart, line)
        said = "SUCCESS and also " * (line.status == "SUCCESS") + ", ".join(words)
        reason = f"Moola says {said} of line {line.id} ({money}): look at its own records"
        choices: tuple[str, ...] = (PAID, UNPAID)
        if line.status == "SUCCESS" and 0 < case.returned_minor < (line.amount_minor or 0):
            choices += (PART,)
            reason += (
                f". `{PART}` says that {to_major(case.returned_minor, line.currency)} went back"
            )
        if (save := self._save_of(line, order_id)) and save.may_have_happened:
            reason += f". Unless it is {PAID}, mend its Save and stop the order in ByDesign"
        elif self.total is None and line.taken_back_by:
            reason += f". Unless it is {PAID}, the order is yours to post"
        return self._ask(case.open_matter, reason, choices)

    def _order(self) -> tuple[int | None, bool]:
        """The ByDesign order, and whether a conflict holds everything back."""
        named = self.cart.bydesign_order_ids
        if len(named) < 2:
            return (named[0] if named else None), False
        used = [bydesign.order_id_in(e.key) for e in self.effects.values() if e.may_have_happened]
        # Once an order may have a payment, no other can be chosen: that would be a second set.
        choices = tuple(map(str, used[:1] or named))
        reason = f"Fluid names different ByDesign orders: {', '.join(map(str, sorted(named)))}"
        choice = self._ask(("orders", sorted(named)), reason, choices).choice
        if choice in choices:
            return int(choice), False
        if choice is not None:
            reason = f"order {choice} was chosen, but order {used[0]} may have a payment"
            if self._ask(("orders", choice, used[0]), reason, choices).choice:
                return used[0], False
        return (used[0] if used else None), True

    def _line(self, line: PaymentLine, order_id: int | None, may_call: bool) -> Standing:
        """Plan one line."""
        terms = bydesign.terms_of(line)
        save = self._save_of(line, order_id)
        if line.id in self.undecided and not line.taken_back_by:
            return "open"  # a Save is for good, so none is made on a guess
        if save and save.state == "done":
            return self._saved_line(line, terms, save)
        self.announce.if_it_failed(line)
        if save and save.may_have_happened:
            return "open"
        if line.status == "DECLINED":
            return "nothing"
        if terms is None:
            if line.status == "FAILED":
                return "failed"
            self.progress.missing.append(f"the amount of line {line.id}")
        elif self.cart.erased:
            if order_id and may_call:
                reason = f"line {line.id} cannot be saved, since its payer was erased; {_BY_HAND}"
                self._ask(("erased", line.id, str(terms)), reason, ("leave",))
        elif order_id and self._is_in_time(line, save) and may_call:
            request, lacks = bydesign.save_of(
                self.cart, line, terms, order_id, self.rules.account_id
            )
            wait = self.rules.card_wait_seconds if lacks else 0.0
            save = self._want(bydesign.save_key(order_id, line.id), bydesign.SAVE, request, wait)
            if save.sends == 0 and (save.due_in or 0) > 0:
                self.progress.waiting_for.append(f"{lacks} for line {line.id}, for a short while")
        return "open"

    def _is_in_time(self, line: PaymentLine, save: Effect | None) -> bool:
        if not self.was_recorded or (save and save.state != "cancelled" and not self.is_inherited):
            return True
        shortfall = self.book.review_of(self.entity, SHORT)
        matter = "late", line.id
        is_short = shortfall and shortfall.choice is None and not self.is_inherited
        if is_short and not self.book.review_of(self.entity, matter):
            return True  # the order is waiting for this money, and nobody has stepped in
        reason = f"line {line.id} became payable after the cart was recorded; {_IF_LEFT}"
        return self._ask(matter, reason, ("save", "leave")).choice == "save"

    def _saved_line(self, line: PaymentLine, terms: Terms | None, save: Effect) -> Standing:
        saved = bydesign.terms_in(save.request)
        self.announce.of_a_saved_line(line, save, saved)
        if saved.status == bydesign.PAID and line.id in self.lost_money:
            return "paid" if terms else "nothing"
        self.announce.if_it_failed(line)
        if terms != saved:
            now = terms or "declined"
            reason = f"line {line.id} was saved as {saved}, and Moola now says {now}; {_IF_LEFT}"
            review = self._ask(("changed", line.id, str(now)), reason, ("corrected", "leave"))
            if review.choice != "corrected":
                return "open"
            if terms and terms.status == bydesign.PAID != saved.status:
                self.announce.of_a_promise_kept(line)
        return _STANDINGS[terms.status if terms else None]

    def _status(self, complete: bool, save_states: set[str], matched: bool) -> Status:
        if self.was_recorded or complete:
            return "recorded"
        if "dead" in save_states:
            return "failed"
        if save_states & {"in_flight", "unknown"}:
            return "recording"
        if self.cart.kyc_status == "DECLINE":
            return "kyc_declined"
        if self.cart.kyc_status == "REVIEW":
            return "kyc_pending"
        return "matched" if matched else "pending"

    def _note_what_is_missing(self) -> None:
        cart, waiting_for = self.cart, self.progress.missing
        if not cart.lines:
            # A review on a cart with no line is about a webhook that may be that very line.
            reviews = self.book.reviews_of(self.entity).values()
            if all(review.choice or is_of_a_disposition(review) for review in reviews):
                waiting_for.append("a payment line from Moola")
        elif all(line.status == "DECLINED" for line in self.progress.lines):
            waiting_for.append("a payment line that is not declined")
        if not self.approved:
            waiting_for.append(f"KYC approval (it is {cart.kyc_status or 'not known'})")
        if not cart.bydesign_order_ids:
            fluid_order = latest(cart.orders, "fluid_order_id")
            which = f" for its order {fluid_order}" if fluid_order else ""
            waiting_for.append(f"the ByDesign order id from Fluid{which}")

    def _save_of(self, line: PaymentLine, order_id: int | None) -> Effect | None:
        return self.effects.get(bydesign.save_key(order_id, line.id)) if order_id else None

    def _want(self, key: str, kind: str, request: str, wait: float = 0.0) -> Effect:
        self.wanted.add(key)
        return self.book.want(
            Effect(
                key=key,
                flow=FLOW,
                entity=self.entity,
                receiver=bydesign.RECEIVER,
                kind=kind,
                request=request,
                due_in=wait,
                origin=self.origin,
            )
        )

    def _ask(self, matter: object, reason: str, choices: tuple[str, ...]) -> Review:
        return self.book.ask(FLOW, self.entity, matter, reason, choices)
