"""Sends webhooks as providers do: again and again, until one is acknowledged."""

import asyncio
import random
from collections.abc import Mapping, Sequence

import aiohttp

from ops.sandbox.webhooks import Webhook


class Sender:
    def __init__(self, urls: Sequence[str], settings: Mapping[str, str], seed: int) -> None:
        self.acknowledged: set[Webhook] = set()
        self.resends = 0
        self._urls = urls
        self._settings = settings
        self._random = random.Random(seed)
        self._slots = asyncio.Semaphore(200)
        self._session: aiohttp.ClientSession | None = None

    async def deliver(self, webhook: Webhook) -> None:
        if self._session is None:
            self._session = aiohttp.ClientSession(
                connector=aiohttp.TCPConnector(limit=0), timeout=aiohttp.ClientTimeout(15)
            )
        async with self._slots:
            while not await self._try(self._session, webhook):
                self.resends += 1
                await asyncio.sleep(self._random.uniform(0.2, 1.5))
        self.acknowledged.add(webhook)

    async def close(self) -> None:
        if self._session:
            await self._session.close()

    async def _try(self, session: aiohttp.ClientSession, webhook: Webhook) -> bool:
        url = self._random.choice(self._urls) + webhook.path
        headers = webhook.headers(self._settings)
        try:
            async with session.post(url, data=webhook.body, headers=headers) as response:
                await response.read()
                return response.ok
        except (aiohttp.ClientError, TimeoutError):
            return False
