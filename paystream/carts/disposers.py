"""Reads what a cart's disposition follows from."""

from collections.abc import Sequence
from datetime import datetime

from paystream.carts.disposition import dispose
from paystream.carts.items import arrival_of
from paystream.carts.plan import FLOW, entity_of
from paystream.carts.store import CartPlanner, begin_cart, load_carts, peek_at_carts
from paystream.db.database import Session
from paystream.disposers import Disposer, evidence_of
from paystream.disposition import Disposed
from paystream.settings import Settings
from schemas.events import PaymentEvent


async def read_carts(session: Session, settings: Settings, tokens: list[str]) -> list[Disposed]:
    rows = await load_carts(session, tokens, lock=False)
    evidence = await evidence_of(session, settings, list(map(entity_of, rows)))
    planner = CartPlanner(settings)
    plans = [(row, planner.would_plan(row, evidence.book)) for row in rows.values()]
    return [dispose(row.cart, progress, evidence) for row, progress in plans]


async def arrivals(session: Session, events: Sequence[PaymentEvent]) -> dict[str, datetime]:
    carts = await peek_at_carts(session, (e.reference for e in events if "\0" not in e.reference))
    known = (event for event in events if event.reference in carts)
    return {event.event_id: arrival_of(event, carts[event.reference]) for event in known}


DISPOSERS = (Disposer("cart", read_carts, begin_cart, FLOW, arrivals),)
