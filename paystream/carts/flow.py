"""What the rest of Paystream knows of carts."""

from paystream.declaration import Flow
from paystream.providers import fluid, moola

CARTS = Flow(
    name="carts",
    settings=("MOOLA_", "FLUID_", "BY_DESIGN_"),
    webhooks=lambda settings: (
        moola.source(settings.moola_invoice_prefix, settings.moola_default_currency),
        *fluid.sources(settings.fluid_timestamp_tolerance_seconds),
    ),
    planners="paystream.carts.wiring:planners",
    views="paystream.carts.views:VIEWS",
    dispositions="paystream.carts.disposers:DISPOSERS",
    status="paystream.carts.views:STATUS",
    calls="paystream.carts.calls:CALLS",
    erasers="paystream.carts.erasing:ERASERS",
    reconciler="paystream.carts.reconciler:Carts",
    clients="paystream.carts.wiring:CLIENTS",
    sinks="sinks.bydesign:parts",
    routers="api.carts:routers",
)
