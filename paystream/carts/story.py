"""One cart's story, and the Fluid orders that wait for a cart."""

from typing import Any

from paystream.carts.fold import latest
from paystream.carts.plan import entity_of
from paystream.carts.store import CartPlanner, load_carts
from paystream.db.database import Session
from paystream.effects.model import Effect
from paystream.effects.operator import history
from paystream.errors import NotFoundError
from paystream.money import to_major
from paystream.providers.bydesign.requests import SAVE, post_key, save_key
from paystream.settings import Settings
from paystream.times import to_datetime
from schemas.events import Cart


async def cart_story(session: Session, settings: Settings, token: str) -> dict[str, Any]:
    """It holds no card or personal data."""
    rows = await load_carts(session, [token], lock=False) if token.isprintable() else {}
    if not rows:
        raise NotFoundError(f"there is no cart {token!r}")
    book, [(cart, progress)] = await CartPlanner(settings).preview(session, [rows[token].cart])
    entity, order_id = entity_of(token), progress.order_id
    effects = book.effects_of(entity)
    return {
        "cart_token": token,
        "status": progress.status,
        "waiting_for": progress.waiting_for,
        "kyc_status": cart.kyc_status,
        "bydesign_order_id": order_id,
        "fluid_order_id": latest(cart.orders, "fluid_order_id"),
        "attempts": max((e.attempts for e in effects.values() if e.kind == SAVE), default=0),
        "lines": [
            {
                "id": line.id,
                "type": line.type,
                "status": line.status,
                "amount_minor": line.amount_minor,
                "amount": None
                if line.amount_minor is None
                else str(to_major(line.amount_minor, line.currency)),
                "currency": line.currency,
                "save": _effect(effects.get(save_key(order_id or 0, line.id))),
            }
            for line in cart.lines
        ],
        "post": _effect(effects.get(post_key(order_id or 0))),
        "reviews": [
            {"id": r.id, "reason": r.reason, "choices": r.choices, "choice": r.choice}
            for r in book.reviews_of(entity).values()
        ],
        "history": sorted(
            [*_webhooks(cart), *await history(session, entity)], key=lambda entry: entry["at"]
        ),
    }


async def unlinked_orders(session: Session) -> list[dict[str, Any]]:
    """Orders that wait for a checkout response, or a webhook, to name their cart."""
    return await session.rows(
        "SELECT fluid_order_id, created_at AS since FROM fluid_orders WHERE NOT linked ORDER BY 2"
    )


def _effect(effect: Effect | None) -> dict[str, Any] | None:
    names = ("key", "state", "sends", "attempts", "reason", "result")
    return None if effect is None else {name: getattr(effect, name) for name in names}


def _webhooks(cart: Cart) -> list[dict[str, Any]]:
    said = [
        *(
            (p, "Moola payment", f"KYC {p.kyc_status or 'not given'}; lines: {len(p.lines)}")
            for p in cart.payments
        ),
        *((c, "Moola card details", f"for line {c.line_id}") for c in cart.cards),
        *(
            (o, f"Fluid {o.source.lower()}", f"ByDesign order {o.bydesign_order_id or 'not given'}")
            for o in cart.orders
        ),
    ]
    return [
        {
            "at": to_datetime(event.received_at),
            "subject": subject,
            "event": "received",
            "detail": detail,
            "actor": None,
        }
        for event, subject, detail in said
    ]
