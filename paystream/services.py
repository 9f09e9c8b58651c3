"""The connections and clients that a role or a command may need, each opened on first use."""

from functools import cached_property
from types import TracebackType
from typing import Self

from paystream.checkout.clients import CheckoutClients
from paystream.db.database import Database
from paystream.effects.interfaces import Planner
from paystream.flows import planners
from paystream.http import HttpClient
from paystream.kafka.admin import Admin
from paystream.kafka.finder import Finder
from paystream.kafka.publisher import Publisher
from paystream.kafka.registry import open_codec
from paystream.payments.gateway import Gateway
from paystream.payments.service import Payments
from paystream.providers.bydesign.client import ByDesignClient
from paystream.providers.cardcom.client import CardcomClient
from paystream.providers.cardcom.gateway import CardcomGateway
from paystream.providers.catalogue import shop_gateways
from paystream.providers.funder.client import FunderClient
from paystream.providers.mercadopago.client import MercadoPagoClient
from paystream.providers.paypal.checkout import PayPal
from paystream.providers.paypal.gateway import PayPalGateway
from paystream.settings import Settings
from paystream.shop.gateway import ShopGateway
from paystream.shop.tokens import SharedTokens
from paystream.vault import Vault
from paystream.vending.service import Vending
from schemas.codec import Codec


class Services:
    def __init__(self, settings: Settings) -> None:
        self.settings = settings

    @cached_property
    def database(self) -> Database:
        return Database(self.settings)

    @cached_property
    def admin(self) -> Admin:
        return Admin(self.settings)

    @cached_property
    def codec(self) -> Codec:
        return open_codec(self.settings)

    @cached_property
    def publisher(self) -> Publisher:
        return Publisher(self.settings, self.codec)

    @cached_property
    def finder(self) -> Finder:
        return Finder(self.settings, self.codec)

    @cached_property
    def planners(self) -> dict[str, Planner]:
        return planners(self.settings)

    @cached_property
    def vault(self) -> Vault:
        return Vault(self.settings)

    @cached_property
    def bydesign(self) -> ByDesignClient:
        return ByDesignClient(self.settings)

    @cached_property
    def cardcom(self) -> CardcomClient:
        return CardcomClient(self.settings)

    @cached_property
    def funder(self) -> FunderClient:
        return FunderClient(self.settings)

    @cached_property
    def http(self) -> HttpClient:
        return HttpClient(self.settings.shop_timeout_seconds)

    @cached_property
    def shop_gateways(self) -> dict[str, ShopGateway]:
        tokens = SharedTokens(self.database, lambda: self.vault)
        return {
            name: it(self.settings, tokens) for name, it in shop_gateways(self.settings).items()
        }

    @cached_property
    def checkout_clients(self) -> CheckoutClients:
        return CheckoutClients(self.settings)

    @cached_property
    def mercadopago(self) -> MercadoPagoClient:
        return MercadoPagoClient(self.settings.mercadopago_timeout_seconds)

    @cached_property
    def vending(self) -> Vending:
        return Vending(self.settings, self.database)

    @cached_property
    def payments(self) -> Payments:
        gateways: list[Gateway] = []
        if self.settings.has_any("CARDCOM_"):
            gateways.append(CardcomGateway(self.settings, self.database, self.vault, self.cardcom))
        if isinstance(paypal := self.shop_gateways.get(PayPal.name), PayPal):
            gateways.append(PayPalGateway(paypal.client))
        return Payments(self.settings, self.database, {it.name: it for it in gateways})

    async def close(self) -> None:
        for name in ("publisher", "finder"):
            if name in vars(self):
                getattr(self, name).close()
        for gateway in vars(self).get("shop_gateways", {}).values():
            await gateway.close()
        clients = ("bydesign", "cardcom", "funder", "mercadopago", "checkout_clients", "http")
        for name in (*clients, "database"):
            if name in vars(self):
                await getattr(self, name).close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        await self.close()
