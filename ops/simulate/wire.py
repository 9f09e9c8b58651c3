"""HTTP as the models and scripts see it."""

import hmac
import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any

PUBLIC_URL = "https://paystream.test"
"""Where providers and buyers reach us."""


@dataclass(frozen=True)
class Request:
    """A call of ours, as it reaches a provider. Header names are in lower case."""

    method: str
    path: str
    query: Mapping[str, str]
    headers: Mapping[str, str]
    body: bytes
    effect_key: str = ""
    """Not on the wire. It lets a model say which call made what, as a person would work out."""

    def json(self) -> Any:
        return json.loads(self.body)


@dataclass(frozen=True)
class Response:
    """Status 0 means that the caller got no answer, whatever was done."""

    status: int
    body: bytes = b""
    headers: Mapping[str, str] = field(default_factory=dict)

    @property
    def is_success(self) -> bool:
        return 200 <= self.status < 300

    def json(self) -> Any:
        return json.loads(self.body)


NO_ANSWER = Response(0)


@dataclass(frozen=True)
class Notice:
    """A webhook. `target` is a path with any query, or a whole address under `PUBLIC_URL`."""

    target: str
    body: bytes = b""
    headers: Mapping[str, str] = field(default_factory=dict)
    method: str = "POST"


def encoded(value: object) -> bytes:
    return json.dumps(value, separators=(",", ":")).encode()


def major(cents: int) -> str:
    return f"{cents // 100}.{cents % 100:02}"


def cents_in(amount: object) -> int:
    return int(Decimal(str(amount)) * 100)


def hex_hmac(secret: str, message: bytes) -> str:
    return hmac.new(secret.encode(), message, "sha256").hexdigest()


def reply(value: object, status: int = 200) -> Response:
    return Response(status, encoded(value), {"content-type": "application/json"})
