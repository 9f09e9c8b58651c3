"""A cart's story from its checkout on, for a cart that has one."""

from typing import Any

from paystream.carts.story import cart_story
from paystream.checkout.plan import entity_of
from paystream.checkout.store import look_at
from paystream.db.database import Session
from paystream.effects.operator import history
from paystream.errors import NotFoundError
from paystream.settings import Settings


async def whole_cart_story(session: Session, settings: Settings, token: str) -> dict[str, Any]:
    found = await look_at(session, token)
    try:
        story = await cart_story(session, settings, token)
    except NotFoundError:
        if found is None:
            raise
        story = {"cart_token": token, "status": "pending", "waiting_for": [], "attempts": 0}
        story |= {"lines": [], "post": None, "reviews": [], "history": []}
    if found is None:
        return story
    checkout, progress = found
    ours = [*await history(session, checkout.payer), *await history(session, entity_of(token))]
    return story | {
        "checkout": progress.stage,
        "waiting_for": progress.waiting_for + story["waiting_for"],
        "history": sorted(ours + story["history"], key=lambda entry: entry["at"]),
    }
