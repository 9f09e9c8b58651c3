"""The API as a process."""

import asyncio

from api.app import create_app
from paystream.db.migrate import check_tables
from paystream.logs import log
from paystream.services import Services
from paystream.serving import Receive, Role, Scope, Send
from paystream.settings import Settings
from paystream.waiting import repeat

_ASK_SECONDS = 5


class Api(Role):
    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        settings.require("DATABASE_URL")
        if settings.paystream_api_token is None:
            log.warning("PAYSTREAM_API_TOKEN is not set, so the operator routes refuse every call")
        self._services = Services(settings)
        self._app = create_app(self._services)

    async def start(self) -> None:
        await check_tables(self._services.database)

    async def run(self, stopping: asyncio.Event) -> None:
        """With no request to find it out, a silence would neither begin nor end."""
        await repeat(self.check, _ASK_SECONDS, stopping)

    def raise_if_stuck(self) -> None:
        self._services.database.raise_if_stuck()

    async def check(self) -> None:
        await self._services.database.check()

    async def handle(self, scope: Scope, receive: Receive, send: Send) -> None:
        await self._app(scope, receive, send)

    async def close(self) -> None:
        await self._services.close()
