"""Requests to the real API and ingress, whose processes may die on the way."""

from collections.abc import Awaitable, Callable
from typing import Any
from urllib.parse import unquote

from ops.simulate.deaths import Death, dying_after
from ops.simulate.purchase import Purchase
from ops.simulate.wire import NO_ANSWER, PUBLIC_URL, Notice, Response

App = Callable[[Any, Any, Any], Awaitable[None]]


class AsgiDoors:
    api_app: App
    ingress_app: App

    async def api(self, purchase: Purchase, request: Notice) -> Response:
        dies = purchase.fault("api: dies", 0.03)
        try:
            with dying_after(purchase.pick("api's steps", range(1, 5)) if dies else None):
                response = await _call(self.api_app, request)
        except Death:
            response = NO_ANSWER
        except Exception as error:
            purchase.crashed(f"{request.method} {request.target}", error)
            response = Response(500)
        said = "" if response.is_success else f" {response.body[:120].decode(errors='replace')}"
        purchase.note(f"api {request.method} {request.target} -> {response.status}{said}")
        return NO_ANSWER if dies else response

    async def ingress(self, purchase: Purchase, request: Notice) -> Response:
        if purchase.fault("ingress: dies before publishing", 0.01):
            return NO_ANSWER
        purchase.stage.clock.stir()
        response = await _call(self.ingress_app, request)
        return NO_ANSWER if purchase.fault("ingress: dies before answering", 0.02) else response


async def _call(app: App, request: Notice) -> Response:
    path, _, query = request.target.removeprefix(PUBLIC_URL).partition("?")
    headers = {
        "host": "paystream.test",
        "content-type": "application/json",
        "content-length": str(len(request.body)),
        **{name.lower(): value for name, value in request.headers.items()},
    }
    scope = {
        "type": "http",
        "asgi": {"version": "3.0", "spec_version": "2.4"},
        "http_version": "1.1",
        "scheme": "https",
        "method": request.method,
        "path": unquote(path),
        "raw_path": path.encode(),
        "query_string": query.encode(),
        "headers": [(name.encode(), value.encode()) for name, value in headers.items()],
    }
    sent: list[Any] = []

    async def receive() -> Any:
        return {"type": "http.request", "body": request.body, "more_body": False}

    async def send(message: Any) -> None:
        sent.append(message)

    await app(scope, receive, send)
    start, *parts = sent
    return Response(
        start["status"],
        b"".join(part.get("body", b"") for part in parts),
        {name.decode(): value.decode() for name, value in start.get("headers", ())},
    )
