"""The network between the real HTTP client and the models. It opens no socket."""

import asyncio
from collections.abc import Iterable, Mapping
from contextvars import ContextVar

import aiohttp
from yarl import URL

from ops.simulate.deaths import take_step
from ops.simulate.model import Model
from ops.simulate.purchase import CRASH, Purchase, Stage, current
from ops.simulate.wire import Request, Response

calling_for: ContextVar[str] = ContextVar("calling_for", default="")
"""The key of the effect whose handler is running."""

_PAGE = b"<html><body><h1>The proxy is sorry</h1></body></html>"
_TURNED_AWAY = (
    Response(503, _PAGE),
    Response(429, _PAGE, {"retry-after": "20"}),
    Response(502, _PAGE),
    Response(404, _PAGE),
)
_GARBLED = (Response(502, _PAGE), Response(504, _PAGE), Response(500), Response(200, _PAGE))


class Network:
    """Takes the place of the client's wire, so the client itself reads each failure."""

    def __init__(self, stage: Stage, models: Iterable[Model]) -> None:
        self._stage = stage
        self._models = {model.host: model for model in models}

    async def exchange(
        self, method: str, url: URL, headers: Mapping[str, str], body: bytes | None
    ) -> tuple[int, bytes, str | None]:
        take_step()
        purchase, model = current.get(self._stage.nobody), self._models.get(url.host or "")
        if model is None:
            purchase.fail(CRASH, f"a call to {url.host}, which has no model")
            return 502, b"", None
        headers = {name.lower(): value for name, value in headers.items()}
        request = Request(
            method, url.path, dict(url.query), headers, body or b"", calling_for.get()
        )
        if model.is_shared(request):
            response = _answer(model, request, self._stage.nobody)
        else:
            response = await _carry(model, request, purchase)
        return response.status, response.body, response.headers.get("retry-after")

    async def close(self) -> None:
        pass


async def _carry(model: Model, request: Request, purchase: Purchase) -> Response:
    name = model.host.partition(".")[0]
    if purchase.fault(f"{name}: unreachable", 0.02):
        raise aiohttp.ConnectionTimeoutError()
    if purchase.fault(f"{name}: turned away by a proxy", 0.03):
        return purchase.pick("refusal", _TURNED_AWAY)
    if purchase.fault(f"{name}: request lost", 0.03):
        raise aiohttp.ServerDisconnectedError()
    if purchase.quirk(f"{name}: slow to act", 0.03):
        await purchase.sleep(2)
    response = _answer(model, request, purchase)
    if response.status == 0 or purchase.fault(f"{name}: reply lost", 0.05):
        raise aiohttp.ServerDisconnectedError()
    if purchase.fault(f"{name}: reply garbled by a proxy", 0.02):
        # A refusal that became a 200 would deceive any client whose contract ignores the body.
        return purchase.pick("garbling", _GARBLED if response.is_success else _GARBLED[:-1])
    if purchase.fault(f"{name}: never replies", 0.01):
        await asyncio.Event().wait()
    if purchase.quirk(f"{name}: slow to reply", 0.03):
        await purchase.sleep(2)
    return response


def _answer(model: Model, request: Request, purchase: Purchase) -> Response:
    try:
        response = model.answer(request, purchase)
    except Exception as error:  # the runner would take it for a handler's, and go on
        purchase.crashed(f"the model of {model.host}", error)
        return Response(500)
    purchase.note(f"call {request.method} {model.host}{request.path} -> {response.status}")
    return response
