"""A cart's story from its checkout on, for a cart that has one."""

from paystream.carts.story import CartStory, cart_story
from paystream.carts.views import CartView
from paystream.checkout.plan import entity_of
from paystream.checkout.store import look_at
from paystream.db.database import Session
from paystream.effects.operator import history
from paystream.errors import NotFoundError
from paystream.settings import Settings
from paystream.views import OWN_ID, ByTrait, Lookup

# The payer is named by the start of `stable_id(email)`.
_BY_EMAIL = """
    SELECT cart_token, created_at FROM checkouts WHERE payer = 'payer:' || left(encode(
        sha256(convert_to(json_build_array(%(email)s::text)::text, 'UTF8')), 'hex'), 20)
"""


async def whole_cart_story(session: Session, settings: Settings, token: str) -> CartStory:
    found = await look_at(session, token)
    try:
        story = await cart_story(session, settings, token)
    except NotFoundError:
        if found is None:
            raise
        story = {
            "cart_token": token,
            "status": "pending",
            "waiting_for": [],
            "attempts": 0,
            "lines": [],
            "post": None,
            "reviews": [],
            "history": [],
        }
    if found is None:
        return story
    checkout, progress = found
    ours = [*await history(session, checkout.payer), *await history(session, entity_of(token))]
    return story | {
        "checkout": progress.stage,
        "waiting_for": progress.waiting_for + story["waiting_for"],
        "history": sorted(ours + story["history"], key=lambda entry: entry["at"]),
    }


class CheckoutCartView(CartView):
    lookups = (*CartView.lookups, Lookup(OWN_ID, "cart_token", "checkouts WHERE cart_token"))
    traits = (*CartView.traits, ByTrait("email", "its buyer's e-mail address", _BY_EMAIL))
    aliases = ("checkout",)

    async def story(self, session: Session, thing_id: str) -> CartStory:
        return await whole_cart_story(session, self.settings, thing_id)

    async def entities(self, session: Session, thing_id: str, story: CartStory) -> list[str]:
        found = await look_at(session, thing_id)
        ours = [entity_of(thing_id), found[0].payer] if found else []
        return await super().entities(session, thing_id, story) + ours


VIEWS = (CheckoutCartView,)
