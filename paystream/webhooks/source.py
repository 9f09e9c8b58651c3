"""What the ingress needs from a provider."""

import hmac
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from paystream.errors import SignatureError
from paystream.ids import stable_id
from paystream.webhooks.body import without_credentials
from schemas.events import UnhandledWebhook
from schemas.topics import UNHANDLED, Publication

Headers = Mapping[bytes, bytes]
"""Request headers, with names in lower case."""


class Delivery(NamedTuple):
    """One webhook as it arrived. It has no headers, because they carry secrets."""

    path: str
    body: bytes
    received_at: int
    charset: str | None = None

    @property
    def kept_body(self) -> bytes:
        return without_credentials(self.body)


@dataclass(frozen=True)
class Source:
    """One webhook route.

    A path that ends in a slash takes one more segment. `verify(secrets, headers, delivery)`
    raises SignatureError. `parse` runs only after it, and raises UnusableError.
    `sign(secret, body, unix_time)` makes the headers that the provider would send.
    """

    provider: str
    paths: tuple[str, ...]
    secret_setting: str
    verify: Callable[[Sequence[bytes], Headers, Delivery], None]
    parse: Callable[[Delivery], Publication]
    sign: Callable[[bytes, bytes, int], dict[str, str]]


def hex_hmac(secret: bytes, message: bytes) -> str:
    return hmac.digest(secret, message, "sha256").hex()


def check_hex_hmac(secrets: Sequence[bytes], message: bytes, signature: bytes) -> None:
    given = signature.strip().lower().removeprefix(b"sha256=")
    for secret in secrets:
        if hmac.compare_digest(hex_hmac(secret, message).encode(), given):
            return
    raise SignatureError("the signature does not match the body")


def unhandled(provider: str, reason: str, delivery: Delivery, content: Any) -> Publication:
    event = UnhandledWebhook(
        event_id=stable_id(provider, content),
        received_at=delivery.received_at,
        raw_body=delivery.kept_body,
        provider=provider,
        reason=reason,
    )
    return Publication(UNHANDLED, event.event_id, event)
