"""A provider's stand-in as an HTTP server that can be told to misbehave.

`GET /_sandbox` shows what it holds. `PUT /_sandbox/faults` takes a JSON list of faults.
"""

import asyncio
import json
import random
import re
import ssl
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from decimal import Decimal
from functools import partial
from pathlib import Path
from typing import Any, ClassVar, NamedTuple
from urllib.parse import parse_qsl, urlsplit

import msgspec
from aiohttp import web

from ops.local.process import LOOPBACK

ENCODER = msgspec.json.Encoder(decimal_format="number")


class Request(NamedTuple):
    method: str
    target: str
    headers: Mapping[str, str]
    """With names in lower case."""
    body: str
    at: float

    @property
    def query(self) -> dict[str, str]:
        return dict(parse_qsl(urlsplit(self.target).query))

    def json(self) -> dict[str, Any]:
        with suppress(ValueError):
            if isinstance(value := json.loads(self.body, parse_float=Decimal), dict):
                return value
        return {}


class Answer(NamedTuple):
    status: int
    body: object = b""
    headers: Mapping[str, str] | None = None


@dataclass
class Fault:
    """Strikes requests for `route` whose address or body holds `containing`."""

    route: str | None = None
    containing: str = ""
    times: int | None = None
    share: float = 1.0
    delay: float = 0.0
    """Seconds between acting and answering."""
    status: int | None = None
    body: Any = ""
    headers: dict[str, str] = field(default_factory=dict)
    acts: bool = False
    """With `status`: do the work all the same."""
    lose_reply: bool = False
    """Do the work, then drop the connection."""


class Provider:
    """A subclass lists its routes, and has a method for each: `(request, *groups) -> Answer`.

    Its state must follow from the requests alone, because a restart rebuilds it from them.
    """

    name: ClassVar[str]
    routes: ClassVar[tuple[tuple[str, str, str], ...]]
    """HTTP method, path pattern, and the name of the route and of its method."""
    url_setting: ClassVar[str]
    base_path: ClassVar[str] = ""
    credentials: ClassVar[Mapping[str, str]]
    """The other settings that a client needs."""

    def __init__(self, port: int, journal: Path | None = None) -> None:
        self.port = port
        self.url = f"http://{LOOPBACK}:{port}{self.base_path}"
        self.state_url = f"http://{LOOPBACK}:{port}/_sandbox"
        self.faults: list[Fault] = []
        self.calls: list[tuple[str, Request]] = []
        self.busy = self.most_busy = 0
        self.restoring = False
        self._tls: ssl.SSLContext | None = None
        self._journal = journal
        self._random = random.Random(0)
        self._routes = [(m, re.compile(self.base_path + p), name) for m, p, name in self.routes]
        self._runner: web.ServerRunner | None = None

    @property
    def settings(self) -> dict[str, str]:
        return {self.url_setting: self.url, **self.credentials}

    def state(self) -> object:
        raise NotImplementedError

    def calls_to(self, route: str, containing: str = "") -> list[Request]:
        return [r for name, r in self.calls if name == route and containing in r.target + r.body]

    def restore(self) -> None:
        if self._journal and self._journal.exists():
            self.restoring = True
            for line in self._journal.read_text().splitlines():
                with suppress(ValueError):  # a kill can leave half a line
                    self._route(Request(*json.loads(line)))[1]()
            self.restoring = False

    async def start(self) -> None:
        server = web.Server(self._serve, access_log=None, handler_cancellation=True)
        self._runner = web.ServerRunner(server, shutdown_timeout=0.05)
        await self._runner.setup()
        await web.TCPSite(
            self._runner, LOOPBACK, self.port, backlog=1024, ssl_context=self._tls
        ).start()

    async def stop(self) -> None:
        """Connections are refused until the next `start`."""
        if runner := self._runner:
            self._runner = None
            await runner.cleanup()

    async def _serve(self, incoming: web.BaseRequest) -> web.Response:
        headers = {name.lower(): value for name, value in incoming.headers.items()}
        body = (await incoming.read()).decode(errors="replace")
        request = Request(incoming.method, incoming.raw_path, headers, body, time.time())
        if request.target.startswith("/_sandbox"):
            return _response(self._control(request))
        name, act = self._route(request)
        self.calls.append((name, request))
        fault = self._fault_for(name, request) or Fault()
        if fault.status is None or fault.acts:
            answer = act()
            if self._journal and request.method != "GET":
                with self._journal.open("a") as journal:
                    journal.write("\n" + json.dumps(request))
        if fault.status is not None:
            answer = Answer(fault.status, fault.body, fault.headers)
        if fault.delay:
            await self._stay_busy(fault.delay)
        if fault.lose_reply and incoming.transport:
            incoming.transport.abort()
        return _response(answer)

    async def _stay_busy(self, seconds: float) -> None:
        self.busy += 1
        self.most_busy = max(self.most_busy, self.busy)
        try:
            await asyncio.sleep(seconds)
        finally:
            self.busy -= 1

    def _route(self, request: Request) -> tuple[str, Callable[[], Answer]]:
        path = request.target.partition("?")[0]
        for method, pattern, name in self._routes:
            if method == request.method and (match := pattern.fullmatch(path)):
                return name, partial(getattr(self, name), request, *match.groups())
        return "", lambda: Answer(404, "No such route")

    def _fault_for(self, name: str, request: Request) -> Fault | None:
        for fault in self.faults:
            if (
                fault.route in (None, name)
                and fault.times != 0
                and fault.containing in request.target + request.body
                and self._random.random() < fault.share
            ):
                fault.times = fault.times and fault.times - 1
                return fault
        return None

    def _control(self, request: Request) -> Answer:
        if request.method != "PUT":
            return Answer(200, self.state())
        try:
            self.faults = msgspec.json.decode(request.body, type=list[Fault])
        except msgspec.DecodeError as error:
            return Answer(400, {"error": str(error)})
        return Answer(200, self.faults)


def _response(answer: Answer) -> web.Response:
    status, body, headers = answer
    if isinstance(body, str | bytes):
        data = body.encode() if isinstance(body, str) else body
        content_type = "text/plain"
    else:
        data, content_type = ENCODER.encode(body), "application/json"
    headers = {"Content-Type": content_type, **(headers or {})}
    return web.Response(status=status, body=data, headers=headers)
