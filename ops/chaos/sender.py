"""Sends as providers and shops do: again and again, until there is an answer."""

import asyncio
import math
import random
from collections.abc import Awaitable, Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any, TypeVar

import aiohttp

from ops.local.deployment import Deployment
from ops.sandbox.cardcom import Cardcom
from ops.sandbox.server import ENCODER
from ops.sandbox.webhooks import Webhook
from paystream.ids import new_id

T = TypeVar("T")


class Sender:
    def __init__(self, running: Deployment, seed: int) -> None:
        self.acknowledged: set[Webhook] = set()
        self.resends = 0
        self.faults_ended_at = math.inf
        self._settings = running.settings
        self._urls = {
            role: [process.url for process in running.roles.values() if process.role == role]
            for role in ("ingress", "api")
        }
        self._random = random.Random(seed)
        self._slots = {role: asyncio.Semaphore(200) for role in self._urls}
        self._session: aiohttp.ClientSession | None = None

    async def deliver(self, webhook: Webhook) -> None:
        def headers() -> Mapping[str, str]:
            return webhook.headers(self._settings)

        await self._insist(
            "ingress", webhook.method, webhook.path, webhook.body, headers, below=400
        )
        self.acknowledged.add(webhook)

    async def ask(self, method: str, path: str, body: object = None, key: str = "") -> Any:
        token = self._settings["PAYSTREAM_API_TOKEN"]
        headers = {"Authorization": f"Bearer {token}", "Idempotency-Key": key}
        data = None if body is None else ENCODER.encode(body)
        return await self._insist("api", method, path, data, lambda: headers, below=429)

    async def post(self, path: str, **body: object) -> Any:
        """One in five is also sent a second time at once, under the same key."""
        key, copies = new_id("key"), 1 + (self._random.random() < 0.2)
        return (await asyncio.gather(*(self.ask("POST", path, body, key) for _ in range(copies))))[
            0
        ]

    async def call_api(self, path: str, body: bytes, headers: Mapping[str, str] = {}) -> Any:
        """As a machine or a provider does, without our token."""
        return await self._insist("api", "POST", path, body, lambda: headers, below=429)

    async def visit(self, path: str) -> None:
        await self._insist("api", "GET", path, None, dict, below=429)

    async def register_card(self, cardcom: Cardcom, user: str) -> str:
        """Returns the token once Paystream has the card. One page in ten never calls back."""
        opened = await self.ask("POST", "/api/payments/init", {"userId": user, "amount": 10})
        page_id = opened["paymentPageUrl"].rpartition("/")[2]
        result = cardcom.enter_card(page_id)
        if self._random.random() < 0.9:
            path = "/" + cardcom.pages[page_id]["WebHookUrl"].split("/", 3)[3]
            await self._insist("ingress", "POST", path, ENCODER.encode(result), dict, below=300)
        pause = 1.0
        while True:
            await asyncio.sleep(pause := min(pause * 2, 15))
            if await self.ask("GET", f"/api/billing/tokens?userId={user}"):
                return str(result["TokenInfo"]["Token"])

    async def close(self) -> None:
        if self._session:
            await self._session.close()

    async def _insist(
        self,
        role: str,
        method: str,
        path: str,
        body: bytes | None,
        headers: Callable[[], Mapping[str, str]],
        below: int,
    ) -> Any:
        """Until the status is below this one."""
        if self._session is None:
            self._session = aiohttp.ClientSession(
                connector=aiohttp.TCPConnector(limit=0), timeout=aiohttp.ClientTimeout(40)
            )
        async with self._slots[role]:
            for tries in range(1, 1000):
                url = self._random.choice(self._urls[role]) + path
                with suppress(aiohttp.ClientError, TimeoutError):
                    async with self._session.request(
                        method, url, data=body, headers=headers(), allow_redirects=False
                    ) as it:
                        if it.status < below:
                            is_page = it.content_type == "text/html"
                            return None if is_page else await it.json(content_type=None)
                self.resends += 1
                await asyncio.sleep(self._random.uniform(0.2, min(tries, 6)))
        raise TimeoutError(f"{path} was never answered")


async def spread(play: Callable[[T], Awaitable[None]], items: Sequence[T], seconds: float) -> None:
    """Start each at an even pace over this long, and wait for all."""

    async def one(item: T) -> None:
        await play(item)

    loop = asyncio.get_running_loop()
    began = loop.time()
    async with asyncio.TaskGroup() as group:
        for number, item in enumerate(items):
            await asyncio.sleep(began + seconds * number / len(items) - loop.time())
            group.create_task(one(item))
