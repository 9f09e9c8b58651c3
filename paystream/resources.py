"""The connections and clients that a flow may use, each opened on first use."""

from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Generic, Self, TypeVar

from paystream.db.database import Database
from paystream.effects.interfaces import Planner
from paystream.http import HttpClient
from paystream.kafka.admin import Admin
from paystream.kafka.finder import Finder
from paystream.kafka.publisher import Publisher
from paystream.kafka.registry import open_codec
from paystream.pairing.pair import Pair
from paystream.payments.service import Payments
from paystream.settings import Settings
from paystream.shop.gateway import ShopGateway
from paystream.vault import Vault
from schemas.codec import Codec

T = TypeVar("T")


@dataclass(frozen=True)
class Client(Generic[T]):
    """Something that a flow opens once in a process. `Resources.get` holds it under `name`."""

    name: str
    open: Callable[["Resources"], T]
    close: Callable[[T], Awaitable[None]] | None = None


class Resources(ABC):
    """It knows no flow. `Services` adds what has to be gathered from all of them."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self._clients: dict[str, Client[Any]] = {}

    def get(self, client: Client[T]) -> T:
        if not hasattr(self, client.name):
            setattr(self, client.name, self._open(client))
        opened: T = getattr(self, client.name)
        return opened

    def _open(self, client: Client[T]) -> T:
        self._clients[client.name] = client
        return client.open(self)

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
    def pair(self) -> Pair:
        return Pair(self.settings, self.database)

    @cached_property
    def vault(self) -> Vault:
        return Vault(self.settings)

    @cached_property
    def http(self) -> HttpClient:
        return HttpClient(self.settings.shop_timeout_seconds)

    @cached_property
    @abstractmethod
    def planners(self) -> dict[str, Planner]:
        """By the `flow` that their effects carry."""

    @cached_property
    @abstractmethod
    def shop_gateways(self) -> dict[str, ShopGateway]:
        """Those that are on."""

    @cached_property
    @abstractmethod
    def payments(self) -> Payments:
        """The payment module, with the gateways that are on."""

    async def close(self) -> None:
        opened = vars(self)
        for name in opened.keys() & {"publisher", "finder"}:
            opened[name].close()
        for gateway in opened.get("shop_gateways", {}).values():
            await gateway.close()
        for client in self._clients.values():
            if client.close and client.name in opened:
                await client.close(opened[client.name])
        for name in opened.keys() & {"http", "database"}:
            await opened[name].close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_exception: object) -> None:
        await self.close()
