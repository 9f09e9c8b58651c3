"""Carts."""

from typing import Any

from api.auth import AppServices
from api.bodies import guarded_router
from paystream.checkout.story import whole_cart_story

router = guarded_router("carts", "/v1/carts")


@router.get("/{cart_token:path}")
async def get_cart(cart_token: str, services: AppServices) -> dict[str, Any]:
    """A cart's status, its lines and their Saves, and what it is waiting for."""
    async with services.database.session() as session:
        return await whole_cart_story(session, services.settings, cart_token)
