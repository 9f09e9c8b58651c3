"""Taking a cart over from the Rails droplet: its calls enter our book as done, or as unknown.

They get the keys that ours would have, so whatever keeps us from repeating our own calls keeps us
from repeating the droplet's.
"""

from collections.abc import Iterator
from dataclasses import dataclass

from msgspec.structs import replace

from paystream.carts.fold import fold_cart
from paystream.carts.inherited import (
    IMPORTED,
    hold_the_post,
    leave_unposted,
    note_handing_back,
    was_handed_back,
)
from paystream.carts.plan import FLOW, entity_of
from paystream.carts.rails_rows import RailsCart, is_imported
from paystream.carts.rulings import cases_of
from paystream.effects.book import Book, Entry
from paystream.effects.model import Effect
from paystream.effects.transitions import MAX_LOOKUPS, done
from paystream.providers.bydesign import requests as bydesign
from schemas.events import Cart, MoolaPayment


def part_to_merge(rails: RailsCart, stored: Cart | None) -> Cart:
    """A row does not say when Moola spoke, so its words get the times that can do least harm.

    They follow an earlier import's, and go before any that we have heard or have yet to read. Only
    a KYC that holds the cart back is as late as the row.
    """
    if rails.saved == "by us":
        return Cart(cart_token=rails.token)
    if (payment := rails.payment) is None:
        return fold_cart(rails.token, rails.others)
    earlier = stored.payments if stored else ()
    at = max([rails.created_at, *(it.received_at + 2 for it in earlier if is_imported(it))])
    at = min([at, *(it.received_at - 1 for it in earlier if not is_imported(it))])
    events = [replace(payment, received_at=at), *rails.others]
    if payment.kyc_status not in (None, "APPROVE"):
        hold = replace(payment, event_id=f"{payment.event_id}-kyc", lines=())
        events.append(replace(hold, received_at=max(rails.updated_at, at + 1)))
    return fold_cart(rails.token, events)


def is_news(rails: RailsCart, stored: Cart | None, book: Book) -> bool:
    if rails.saved == "by us":
        return not was_handed_back(entity_of(rails.token), book, rails.updated_at)
    events = (*stored.payments, *stored.cards, *stored.orders) if stored else ()
    return stored is None or not {it.event_id for it in rails.events} <= {
        it.event_id for it in events
    }


@dataclass(frozen=True)
class TakingOver:
    account_id: int
    leaves_unposted: bool
    """An order that the droplet saved and did not post is left so, and nobody is asked."""

    def enter(self, rails: RailsCart, stored: Cart | None, merged: Cart, book: Book) -> None:
        """The same row a second time leaves alone what people have decided since the first."""
        entity = entity_of(rails.token)
        if is_news(rails, stored, book):
            book.journal.append(Entry(entity, "Rails droplet", f"imported as {rails.status}"))
        if rails.saved == "by us":
            note_handing_back(FLOW, entity, book, rails.updated_at)
        if rails.saved not in ("all", "perhaps"):
            return
        if not (stored and _holds(stored, rails.payment)):
            for call in self._calls(rails, merged):
                _enter_call(call, book)
            if rails.saved == "all":
                for effect in list(book.effects_of(entity).values()):
                    if effect.state in ("waiting", "dead"):
                        book.cancel(effect, "the Rails droplet has recorded the cart")
        if rails.was_recorded and not rails.is_posted:
            hold_the_post(FLOW, entity, book)
            if self.leaves_unposted:
                terms = map(bydesign.terms_of, rails.lines)
                is_paid = not any(it and it.status == bydesign.PROMISED for it in terms)
                leave_unposted(FLOW, entity, book, for_good=is_paid)

    def is_history(self, rails: RailsCart, cart: Cart, book: Book) -> bool:
        """It has shipped, and Moola has contradicted nothing. Its total is then not judged."""
        return rails.is_posted and not cases_of(cart, book, entity_of(rails.token))

    def _calls(self, rails: RailsCart, cart: Cart) -> Iterator[Effect]:
        order_id = rails.order_id
        assert order_id is not None
        call = Effect(
            key=bydesign.post_key(order_id),
            flow=FLOW,
            entity=entity_of(rails.token),
            receiver=bydesign.RECEIVER,
            kind=bydesign.POST,
            request=bydesign.post_request(order_id),
        )
        for line in rails.lines:
            terms = bydesign.terms_of(replace(line, amount_minor=line.amount_minor or 0))
            assert terms is not None
            save = replace(
                call,
                key=bydesign.save_key(order_id, line.id),
                kind=bydesign.SAVE,
                request=bydesign.save_of(cart, line, terms, order_id, self.account_id).request,
            )
            yield done(save, IMPORTED) if rails.saved == "all" else _unknown(save, rails)
        if rails.is_posted:
            yield done(call, IMPORTED)


def _holds(cart: Cart, payment: MoolaPayment | None) -> bool:
    return payment is not None and any(it.event_id == payment.event_id for it in cart.payments)


def _unknown(save: Effect, rails: RailsCart) -> Effect:
    """The droplet has stopped, so a second look would find no more than the first."""
    reason = f"the Rails droplet may have saved it, and left the cart as {rails.status}"
    return replace(save, state="unknown", reason=reason, lookups=MAX_LOOKUPS)


def _enter_call(call: Effect, book: Book) -> None:
    ours = book.effects_of(call.entity).get(call.key)
    if ours is None:
        book.put(call)
    elif not (ours.may_have_happened and ours.sends):
        if ours.state != "done":
            book.put(replace(call, sends=ours.sends, origin=ours.origin))
    elif call.kind == bydesign.SAVE:
        reason = (
            f"{call.key} may be in ByDesign twice: both we and the Rails droplet have sent it. "
            "Remove one payment there if so"
        )
        book.ask(FLOW, call.entity, ("twice", call.key, IMPORTED), reason, ("noted",))
