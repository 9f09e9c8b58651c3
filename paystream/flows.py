"""The flows that have effects, by the name that their effects carry."""

from paystream.billing import notices
from paystream.billing import rules as billing
from paystream.billing.planner import BillingPlanner
from paystream.carts import plan as carts
from paystream.carts.store import CartPlanner
from paystream.effects.interfaces import Planner
from paystream.effects.store import PlainPlanner
from paystream.orders import model as orders
from paystream.orders.planner import OrdersPlanner
from paystream.payments import model as payments
from paystream.payments.planner import PaymentsPlanner
from paystream.providers.catalogue import shop_gateways
from paystream.settings import Settings
from paystream.wallet import payments as wallet


def planners(settings: Settings) -> dict[str, Planner]:
    return {
        carts.FLOW: CartPlanner(settings),
        billing.FLOW: BillingPlanner(settings),
        notices.FLOW: PlainPlanner(),
        payments.FLOW: PaymentsPlanner(),
        orders.FLOW: OrdersPlanner(settings, shop_gateways(settings, off_too=True)),
        wallet.FLOW: PlainPlanner(),
    }
