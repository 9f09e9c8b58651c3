"""The ingress as a process."""

import asyncio

from ingress.app import Webhooks
from ingress.refusals import REPORT_SECONDS
from paystream.catalogue import open_proofs, webhook_sources
from paystream.kafka.admin import Admin
from paystream.kafka.publisher import Publisher
from paystream.kafka.registry import open_codec
from paystream.logs import log
from paystream.serving import Receive, Role, Scope, Send
from paystream.settings import Settings
from paystream.waiting import repeat
from schemas.topics import TOPICS


class Ingress(Role):
    webhooks: Webhooks

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        settings.require("KAFKA_BOOTSTRAP_SERVERS")
        self._admin = Admin(settings)
        self._publisher: Publisher | None = None
        for source in {it.secret_setting: it for it in webhook_sources(settings)}.values():
            if not (source.keyring() if source.keyring else open_proofs(source, settings)):
                log.warning(source.why_closed)

    async def start(self) -> None:
        await asyncio.to_thread(self._admin.check_topics, TOPICS.values())
        codec = await asyncio.to_thread(open_codec, self.settings)
        self._publisher = Publisher(self.settings, codec)
        self.webhooks = Webhooks(self.settings, self._publisher)

    async def run(self, stopping: asyncio.Event) -> None:
        await repeat(self.webhooks.refusals.report, REPORT_SECONDS, stopping)

    async def check(self) -> None:
        await asyncio.to_thread(self._admin.metadata, 2)

    async def handle(self, scope: Scope, receive: Receive, send: Send) -> None:
        await self.webhooks(scope, receive, send)

    async def close(self) -> None:
        if self._publisher:
            self._publisher.close()
