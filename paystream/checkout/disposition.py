"""Where a cart stands when our checkout is to make its order."""

from dataclasses import replace
from datetime import datetime

from paystream.carts import plan as carts
from paystream.checkout.plan import FLUID, entity_of
from paystream.disposition import Disposed, Evidence, NeedsPerson, Waiting


def before_any_webhook(
    cart_token: str, total_minor: int, currency: str, created_at: datetime, evidence: Evidence
) -> Disposed:
    unpaid = Waiting("a payment", created_at, created_at + evidence.overdue_after, "", False)
    return Disposed(carts.entity_of(cart_token), "payment", total_minor, currency, unpaid)


def with_its_checkout(cart: Disposed, evidence: Evidence, *, is_nobodys: bool) -> Disposed:
    """`is_nobodys`: the checkout is on, and the cart has neither one nor an order."""
    state, entity = cart.disposition, entity_of(carts.token_of(cart.entity))
    if isinstance(state, NeedsPerson):
        return cart
    calls = (it for it in evidence.book.effects_of(entity).values() if it.receiver == FLUID)
    of_fluid = evidence.calls(calls, "Fluid to make its order")
    # The checkout's other reviews are notes, which say nothing of how long the cart has waited.
    if of_fluid and (isinstance(state, Waiting) or isinstance(of_fluid, NeedsPerson)):
        return replace(cart, disposition=of_fluid)
    if is_nobodys and isinstance(state, Waiting):
        advice = f"Another system opened its page: have its order made in Fluid. {state.advice}"
        return replace(cart, disposition=replace(state, advice=advice))
    return cart
