"""The checkout's planners and clients."""

from paystream.carts import plan as carts
from paystream.carts.store import CartPlanner
from paystream.checkout.clients import CheckoutClients, is_on
from paystream.checkout.plan import FLOW
from paystream.checkout.store import CheckoutPlanner
from paystream.effects.interfaces import Planner
from paystream.resources import Client
from paystream.settings import Settings

CHECKOUT_CLIENTS = Client(
    "checkout_clients", lambda shared: CheckoutClients(shared.settings), CheckoutClients.close
)
CLIENTS = (CHECKOUT_CLIENTS,)


def cart_planner(settings: Settings) -> CartPlanner:
    """With the checkout on, a change to a cart also moves its checkout."""
    follower = CheckoutPlanner().follow_carts if is_on(settings) else None
    return CartPlanner(settings, follower, is_followed=lambda row: row.checkout is not None)


def planners(settings: Settings) -> dict[str, Planner]:
    return {carts.FLOW: cart_planner(settings), FLOW: CheckoutPlanner()}
