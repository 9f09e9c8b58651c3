"""The connections that an operator's action may need, each opened on first use."""

from functools import cached_property
from types import TracebackType
from typing import Self

from paystream.db.database import Database
from paystream.effects.interfaces import Planner
from paystream.flows import planners
from paystream.kafka.admin import Admin
from paystream.kafka.publisher import Publisher
from paystream.kafka.registry import open_codec
from paystream.settings import Settings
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
    def planners(self) -> dict[str, Planner]:
        return planners(self.settings)

    async def close(self) -> None:
        if "publisher" in vars(self):
            self.publisher.close()
        if "database" in vars(self):
            await self.database.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        await self.close()
