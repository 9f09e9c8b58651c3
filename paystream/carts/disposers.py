"""Reads what a cart's disposition follows from."""

from paystream.carts.disposition import dispose
from paystream.carts.plan import FLOW, entity_of
from paystream.carts.store import CartPlanner, begin_cart, load_carts
from paystream.db.database import Session
from paystream.disposers import Disposer, evidence_of
from paystream.disposition import Disposed
from paystream.settings import Settings


async def read_carts(session: Session, settings: Settings, tokens: list[str]) -> list[Disposed]:
    rows = await load_carts(session, tokens, lock=False)
    evidence = await evidence_of(session, settings, list(map(entity_of, rows)))
    planner = CartPlanner(settings)
    plans = [(row, planner.would_plan(row, evidence.book)) for row in rows.values()]
    return [dispose(row.cart, progress, evidence) for row, progress in plans]


DISPOSERS = (Disposer("cart", read_carts, begin_cart, FLOW),)
