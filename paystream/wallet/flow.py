"""What the rest of Paystream knows of wallets."""

from paystream.declaration import Flow

WALLET = Flow(
    name="wallet",
    settings=("PAYMENTS_",),
    planners="paystream.wallet.wiring:planners",
    views="paystream.wallet.views:VIEWS",
    dispositions="paystream.wallet.disposers:DISPOSERS",
    calls="paystream.wallet.calls:CALLS",
    erasers="paystream.wallet.erasing:ERASERS",
    reconciler="paystream.wallet.reconciler:Wallet",
    payment_gateways="paystream.wallet.wiring:payment_gateways",
    sinks="sinks.wallet:parts",
    routers="api.payments:routers",
)
