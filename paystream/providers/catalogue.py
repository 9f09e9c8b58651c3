"""The providers. A new one adds one line here."""

from pkgutil import resolve_name

from paystream.errors import SetupError
from paystream.providers import fluid, moola
from paystream.providers.cardcom import callback as cardcom
from paystream.providers.cash_on_delivery import CashOnDelivery
from paystream.providers.lemonsqueezy import LemonSqueezy
from paystream.providers.mercadopago import owners
from paystream.providers.mercadopago import webhook as mercadopago
from paystream.providers.mpesa import MPesa
from paystream.providers.paypal.checkout import PayPal
from paystream.providers.pesapal import Pesapal
from paystream.settings import Settings
from paystream.shop.gateway import ShopGateway
from paystream.webhooks.source import Source

SHOP_GATEWAYS: tuple[type[ShopGateway], ...] = (
    PayPal,
    MPesa,
    Pesapal,
    LemonSqueezy,
    CashOnDelivery,
)


def shop_gateways(settings: Settings, *, off_too: bool = False) -> dict[str, type[ShopGateway]]:
    added = [
        _load(name.strip()) for name in settings.shop_extra_gateways.split(",") if name.strip()
    ]
    return {
        gateway.name: gateway
        for gateway in (*SHOP_GATEWAYS, *added)
        if off_too or gateway.settings_prefix is None or settings.has_any(gateway.settings_prefix)
    }


def _load(name: str) -> type[ShopGateway]:
    try:
        found = resolve_name(name)
    except (ImportError, AttributeError, ValueError):
        found = None
    if isinstance(found, type) and issubclass(found, ShopGateway):
        return found
    raise SetupError(f"SHOP_EXTRA_GATEWAYS: {name} is not an importable ShopGateway (module:Class)")


def webhook_sources(settings: Settings) -> tuple[Source, ...]:
    return (
        moola.source(settings.moola_invoice_prefix, settings.moola_default_currency),
        *fluid.sources(settings.fluid_timestamp_tolerance_seconds),
        *([cardcom.SOURCE] if settings.has_any("CARDCOM_") else []),
        *(source for it in shop_gateways(settings).values() for source in it.sources(settings)),
        *([_mercadopago(settings)] if owners.is_on(settings) else []),
    )


def _mercadopago(settings: Settings) -> Source:
    known = owners.Owners(settings)
    return mercadopago.source(
        lambda: {key: owner.webhook_secrets for key, owner in known.all().items()},
        settings.mercadopago_timestamp_tolerance_seconds,
    )


class Routes:
    def __init__(self, settings: Settings) -> None:
        self.sources = webhook_sources(settings)
        self._by_path = {path: source for source in self.sources for path in source.paths}

    def find(self, path: str) -> tuple[Source, str] | None:
        """The source that serves a path, and the path without a trailing slash."""
        path = path.removesuffix("/")
        source = self._by_path.get(path) or self._by_path.get(path[: path.rfind("/") + 1])
        return (source, path) if source else None
