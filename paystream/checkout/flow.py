"""What the rest of Paystream knows of the Moola checkout."""

from paystream.declaration import Flow

CLIENT_SETTINGS = (
    *("FLUID_API_URL", "FLUID_API_TOKEN", "FLUID_CHECKOUT_URL"),
    *("MOOLA_USERS_API_URL", "MOOLA_USERS_API_CODE", "MOOLA_USERS_KEY_FILE"),
    *("MOOLA_CHECKOUT_API_URL", "MOOLA_CHECKOUT_API_CODE", "MOOLA_CHECKOUT_KEY_FILE"),
)

CHECKOUT = Flow(
    name="checkout",
    settings=("CHECKOUT_", "MOOLA_USERS_", "MOOLA_CHECKOUT_", "FLUID_"),
    turned_on_by=(*CLIENT_SETTINGS, "FLUID_CALLBACK_TOKEN"),
    depends_on=("carts",),
    planners="paystream.checkout.wiring:planners",
    views="paystream.checkout.story:VIEWS",
    dispositions="paystream.checkout.disposers:DISPOSERS",
    calls="paystream.checkout.calls:CALLS",
    erasers="paystream.checkout.erasing:ERASERS",
    reconciler="paystream.checkout.reconciler:CartsWithCheckouts",
    clients="paystream.checkout.wiring:CLIENTS",
    sinks="sinks.checkout:parts",
    routers="api.moola_checkout:routers",
)
