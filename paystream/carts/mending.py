"""Whether a webhook that a person has mended still fits its cart."""

from paystream.carts.plan import entity_of
from paystream.carts.store import load_carts
from paystream.db.database import Session
from paystream.effects.store import load_book
from paystream.errors import OperatorError
from paystream.providers.bydesign.requests import SAVE, card_lines_of
from schemas.events import Cart, Event, MoolaCard, MoolaPayment


async def check_the_mend(session: Session, event: Event, original: str) -> None:
    if not isinstance(event, MoolaPayment | MoolaCard):
        return
    row = (await load_carts(session, [event.cart_token], lock=False)).get(event.cart_token)
    if row and isinstance(event, MoolaPayment):
        _check_no_line_is_renamed(row.cart, event, original)
    elif row and isinstance(event, MoolaCard):
        await _check_the_card_is_in_time(session, row.cart, event)


def _check_no_line_is_renamed(cart: Cart, mended: MoolaPayment, original: str) -> None:
    """Moola may have sent it again, whole. Under an id that was guessed it would be saved twice."""
    listed = {line.id for line in mended.lines}
    known = {line.id for line in cart.lines}
    for typed in (it for it in mended.lines if it.id not in known and f'"{it.id}"' not in original):
        for line in cart.lines:
            if line.id not in listed and line.amount_minor == typed.amount_minor:
                raise OperatorError(
                    f"the cart already has line {line.id} for the same amount, so line {typed.id} "
                    f"may be the same payment. If it is, give it the id {line.id}, or discard the "
                    f"letter. If Moola's records have both, list line {line.id} too"
                )


async def _check_the_card_is_in_time(session: Session, cart: Cart, card: MoolaCard) -> None:
    entity = entity_of(cart.cart_token)
    calls = (await load_book(session, [entity], lock=False)).effects_of(entity).values()
    lines = card_lines_of(cart, card)
    for save in (it for it in calls if it.kind == SAVE and it.may_have_happened):
        if save.key.split(":", 3)[3] in lines:
            raise OperatorError(
                f"{save.key} has gone out, so nothing would take this card to ByDesign. "
                "Enter it there by hand if it is missing, and discard the letter"
            )
