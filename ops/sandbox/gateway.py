"""What the gateways' stand-ins share: the buyer's side, and the notifications that follow."""

import asyncio
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import httpx

from ops.sandbox.server import Answer, Provider, Request
from ops.sandbox.webhooks import Webhook

ROUTES = "/a2/commerce/payment"
BUYER_ROUTE = ("POST", r"/buyer/([\w-]+)/(pay|decline|dispute)", "buyer")


class GatewayProvider(Provider):
    """`pay`, `decline` and `dispute` take the gateway's id for an attempt, and return what it
    would send. Over HTTP they are `POST /buyer/<id>/pay` and so on, which also send it."""

    ingress_url: str | None = None
    secrets: Mapping[str, str] = {}
    """The settings, for a provider whose webhook secret the user chooses."""

    def __init__(self, port: int, journal: Path | None = None) -> None:
        super().__init__(port, journal)
        self.token = 0
        """The number of the newest access token."""
        self._sending: set[asyncio.Task[None]] = set()

    def pay(self, reference: str) -> list[Webhook]:
        raise NotImplementedError

    def decline(self, reference: str) -> list[Webhook]:
        raise NotImplementedError

    def dispute(self, reference: str) -> list[Webhook]:
        raise KeyError("this gateway has no disputes")

    def buyer(self, request: Request, reference: str, act: str) -> Answer:
        try:
            self.send(*getattr(self, act)(reference))
        except KeyError:
            return Answer(404, f"Nothing to {act}")
        return Answer(200, "Done")

    def send(self, *webhooks: Webhook) -> None:
        if self.ingress_url and not self.restoring:
            task = asyncio.create_task(self._post(self.ingress_url, webhooks))
            self._sending.add(task)
            task.add_done_callback(self._sending.discard)

    def new_token(self) -> str:
        self.token += 1
        return f"token-{self.token}"

    def has_token(self, request: Request) -> bool:
        return request.headers.get("authorization") == f"Bearer token-{self.token}"

    async def _post(self, base: str, webhooks: tuple[Webhook, ...]) -> None:
        async with httpx.AsyncClient(base_url=base, trust_env=False) as http:
            for it in webhooks:
                with suppress(httpx.HTTPError):
                    await http.request(
                        it.method, it.path, content=it.body, headers=it.headers(self.secrets)
                    )


def reference_in(opened: Mapping[str, Any], order: Mapping[str, Any]) -> str:
    """A stand-in's id for an attempt, from the answer to `init` and the order after it."""
    if page := opened.get("redirect_url"):
        return str(page.split("/")[-2])
    return str(
        next(it for it in order["payments"] if it["id"] == opened["payment_id"])["attempt_ref"]
    )


def path_of(url: str) -> str:
    return "/" + url.split("/", 3)[3]
