"""Runs a stand-in for each provider whose address is not set, on a thread of their own."""

import asyncio
import threading
from collections.abc import Coroutine, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import uvloop

from ops.local.process import free_port
from ops.sandbox.bydesign import ByDesign
from ops.sandbox.cardcom import Cardcom
from ops.sandbox.fluid import Fluid
from ops.sandbox.funder import Funder
from ops.sandbox.gateway import GatewayProvider
from ops.sandbox.lemonsqueezy import LemonSqueezy
from ops.sandbox.mail import Mail
from ops.sandbox.mercadopago import MercadoPago
from ops.sandbox.moola import Moola
from ops.sandbox.mpesa import MPesa
from ops.sandbox.paypal import PayPal
from ops.sandbox.pesapal import Pesapal
from ops.sandbox.server import Provider
from ops.sandbox.shop import Messages, Shop

P = TypeVar("P", bound=Provider)
T = TypeVar("T")

PROVIDERS: tuple[type[Provider], ...] = (
    ByDesign,
    Cardcom,
    Funder,
    PayPal,
    MPesa,
    Pesapal,
    LemonSqueezy,
    MercadoPago,
    Moola,
    Fluid,
    Shop,
    Messages,
    Mail,
)


class Sandbox:
    def __init__(self) -> None:
        self.providers: dict[type[Provider], Provider] = {}
        self.loop = uvloop.new_event_loop()

    def __getitem__(self, kind: type[P]) -> P:
        provider = self.providers[kind]
        assert isinstance(provider, kind)
        return provider

    @property
    def settings(self) -> dict[str, str]:
        """What points Paystream at these stand-ins."""
        return {
            name: value
            for provider in self.providers.values()
            for name, value in provider.settings.items()
        }

    def notify(self, ingress_url: str, secrets: Mapping[str, str]) -> None:
        """From now on, the gateways send their notifications here."""
        for provider in self.providers.values():
            if isinstance(provider, GatewayProvider):
                provider.ingress_url, provider.secrets = ingress_url, secrets

    def gateway(self, name: str) -> GatewayProvider:
        """By its name in our routes."""
        kinds = {"paypal": PayPal, "mpesa": MPesa, "pesapal": Pesapal, "lemonsqueezy": LemonSqueezy}
        return self[kinds[name]]

    def run(self, work: Coroutine[Any, Any, T]) -> T:
        return asyncio.run_coroutine_threadsafe(work, self.loop).result()


@contextmanager
def running_sandbox(given: Mapping[str, str], folder: Path | None = None) -> Iterator[Sandbox]:
    """With a folder, what they hold survives a restart."""
    sandbox = Sandbox()
    thread = threading.Thread(target=sandbox.loop.run_forever, name="sandbox", daemon=True)
    thread.start()
    if folder:
        folder.mkdir(exist_ok=True)
    try:
        for kind in PROVIDERS:
            if kind.url_setting not in given:
                stem = folder and folder / kind.name.lower().replace(" ", "-")
                port = free_port(stem and stem.with_suffix(".port"))
                provider = sandbox.providers[kind] = kind(port, stem and stem.with_suffix(".jsonl"))
                provider.restore()
                sandbox.run(provider.start())
        yield sandbox
    finally:
        for provider in sandbox.providers.values():
            sandbox.run(provider.stop())
        sandbox.loop.call_soon_threadsafe(sandbox.loop.stop)
        thread.join()
        sandbox.loop.close()
