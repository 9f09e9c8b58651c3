"""What the rest of Paystream knows of shop orders."""

from paystream.declaration import Flow
from paystream.providers.catalogue import shop_gateways

ORDERS = Flow(
    name="orders",
    settings=("SHOP_", "RECEIPT_", "PAYPAL_", "MPESA_", "PESAPAL_", "LEMONSQUEEZY_"),
    depends_on=("wallet",),
    webhooks=lambda settings: [
        source
        for gateway in shop_gateways(settings).values()
        for source in gateway.sources(settings)
    ],
    webhooks_are_hints=True,
    receiver_labels="paystream.orders.wiring:receiver_labels",
    planners="paystream.orders.wiring:planners",
    views="paystream.orders.views:VIEWS",
    dispositions="paystream.orders.disposers:DISPOSERS",
    holds="paystream.orders.views:HOLDS",
    calls="paystream.orders.calls:CALLS",
    erasers="paystream.orders.erasing:ERASERS",
    reconciler="paystream.orders.reconciler:Orders",
    sinks="sinks.shop:all_parts",
    routers="api.checkout:routers",
)
