"""What the rest of Paystream knows of vending."""

from paystream.declaration import Flow
from paystream.providers.mercadopago import owners, webhook
from paystream.settings import Settings
from paystream.webhooks.source import Source


def _webhooks(settings: Settings) -> list[Source]:
    known = owners.Owners(settings)

    def secrets() -> dict[str, tuple[bytes, ...]]:
        return {key: owner.webhook_secrets for key, owner in known.all().items()}

    return [webhook.source(secrets, settings.mercadopago_timestamp_tolerance_seconds)]


VENDING = Flow(
    name="vending",
    settings=("VENDING_", "MERCADOPAGO_", "BALLBOX_"),
    turned_on_by=owners.SETTINGS,
    webhooks=_webhooks,
    webhooks_are_hints=True,
    planners="paystream.vending.wiring:planners",
    views="paystream.vending.story:VIEWS",
    dispositions="paystream.vending.disposers:DISPOSERS",
    calls="paystream.vending.calls:CALLS",
    erasers="paystream.vending.erasing:ERASERS",
    reconciler="paystream.vending.reconciler:Vending",
    clients="paystream.vending.wiring:CLIENTS",
    sinks="sinks.vending:parts",
    routers="api.vending:routers",
)
