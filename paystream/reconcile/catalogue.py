"""The flows that are reconciled. A new one adds one line here."""

from paystream.errors import OperatorError
from paystream.reconcile.flow import Flow
from paystream.reconcile.flows.billing import Billing
from paystream.reconcile.flows.carts import Carts
from paystream.reconcile.flows.orders import Orders
from paystream.reconcile.flows.vending import Vending
from paystream.reconcile.flows.wallet import Wallet

FLOWS: tuple[type[Flow], ...] = (
    Carts,
    Billing,
    Orders,
    Wallet,
    Vending,
)


def flows_named(name: str | None) -> list[type[Flow]]:
    """With None, all of them."""
    if chosen := [flow for flow in FLOWS if name is None or flow.name == name.strip().lower()]:
        return chosen
    raise OperatorError(f"there is no flow {name!r}: choose {', '.join(it.name for it in FLOWS)}")
