"""Reads what a cart's disposition follows from, with its checkout."""

from paystream.carts import plan as carts
from paystream.carts.disposers import arrivals, read_carts
from paystream.carts.store import begin_cart
from paystream.checkout.disposition import before_any_webhook, with_its_checkout
from paystream.checkout.flow import CHECKOUT
from paystream.checkout.plan import entity_of
from paystream.db.database import Session
from paystream.disposers import Disposer, evidence_of
from paystream.disposition import Disposed
from paystream.settings import Settings

_OWNERS = """
    SELECT cart_token, fluid_order_id IS NOT NULL AS has_order,
           EXISTS (SELECT FROM checkouts k WHERE k.cart_token = c.cart_token) AS is_ours
    FROM carts c WHERE cart_token = ANY(%(tokens)s)
"""
_CHECKOUTS = """SELECT cart_token, total_minor, currency, created_at FROM checkouts
                WHERE cart_token = ANY(%(tokens)s)"""


async def read(session: Session, settings: Settings, tokens: list[str]) -> list[Disposed]:
    disposed = await read_carts(session, settings, tokens)
    rows = await session.rows(_OWNERS, tokens=tokens)
    ours = [entity_of(row["cart_token"]) for row in rows if row["is_ours"]]
    nobodys = {row["cart_token"] for row in rows if not (row["is_ours"] or row["has_order"])}
    nobodys = nobodys if nobodys and CHECKOUT.is_on(settings) else set()
    evidence = await evidence_of(session, settings, ours)
    unheard = list(set(tokens) - {row["cart_token"] for row in rows})
    opened = await session.rows(_CHECKOUTS, tokens=unheard) if unheard else []
    return [before_any_webhook(**row, evidence=evidence) for row in opened] + [
        with_its_checkout(cart, evidence, is_nobodys=carts.token_of(cart.entity) in nobodys)
        for cart in disposed
    ]


DISPOSERS = (Disposer("cart", read, begin_cart, carts.FLOW, arrivals),)
