"""What the rest of Paystream knows of card billing."""

from paystream.declaration import Flow
from paystream.providers.cardcom import callback

BILLING = Flow(
    name="billing",
    settings=("BILLING_", "CARDCOM_", "FUNDER_"),
    turned_on_by=("CARDCOM_", "FUNDER_"),
    webhooks=lambda settings: [callback.SOURCE] if settings.has_any("CARDCOM_") else [],
    planners="paystream.billing.wiring:planners",
    views="paystream.billing.story:VIEWS",
    dispositions="paystream.billing.disposers:DISPOSERS",
    calls="paystream.billing.calls:CALLS",
    erasers="paystream.billing.erasing:ERASERS",
    reconciler="paystream.billing.reconciler:Billing",
    clients="paystream.billing.wiring:CLIENTS",
    payment_gateways="paystream.billing.wiring:payment_gateways",
    sinks="sinks.cardcom:parts",
    routers="api.billing:routers",
)
