"""The flows that have effects, by the name that their effects carry."""

from paystream.carts import plan as carts
from paystream.carts.store import CartPlanner
from paystream.effects.interfaces import Planner
from paystream.settings import Settings


def planners(settings: Settings) -> dict[str, Planner]:
    return {carts.FLOW: CartPlanner(settings)}
