"""What the ingress needs from a provider."""

import hmac
from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple
from urllib.parse import parse_qsl, urlencode

from paystream.errors import SignatureError
from paystream.ids import stable_id
from paystream.webhooks.body import without_credentials
from paystream.webhooks.mentions import Concern, Gist, by_its_words
from schemas.events import UnhandledWebhook
from schemas.topics import UNHANDLED, Publication

URL_SECRET = "secret"

Headers = Mapping[bytes, bytes]
"""Request headers, with names in lower case."""


class Delivery(NamedTuple):
    """One webhook as it arrived. It has no headers, because they carry secrets."""

    path: str
    body: bytes
    received_at: int
    charset: str | None = None
    query: bytes = b""
    signers: tuple[str, ...] = ()
    """Whose secrets it was signed with, on a route that several accounts share."""

    @property
    def kept_body(self) -> bytes:
        return without_credentials(self.body)


class Answer(NamedTuple):
    status: int
    body: object = b""
    headers: tuple[tuple[bytes, bytes], ...] = ()


Verify = Callable[[Sequence[bytes], Headers, Delivery], Awaitable[None] | tuple[str, ...] | None]
Sign = Callable[[bytes, bytes, int], dict[str, str]]


class Proof(NamedTuple):
    """One way in which a sender can show who it is. It is off until its setting is set."""

    secret_setting: str
    verify: Verify
    sign: Sign | None


@dataclass(frozen=True)
class Source:
    """One webhook route.

    A path that ends in a slash takes an id after it. `verify(secrets, headers, delivery)`
    raises SignatureError. It may be async, or else return the signers. `parse` runs only after it,
    and raises UnusableError.
    `sign(secret, body, unix_time)` makes the headers that the provider would send. It is
    None where we cannot sign as the provider does, or its secret is in the address.
    """

    provider: str
    paths: tuple[str, ...]
    secret_setting: str
    verify: Verify
    parse: Callable[[Delivery], Publication]
    sign: Sign | None
    methods: tuple[str, ...] = ("POST",)
    accepted_status: int = 202
    acknowledge: Callable[[Delivery], Answer] | None = None
    """For a provider that expects more than a bare status."""
    keyring: Callable[[], Sequence[bytes]] | None = None
    """The present secrets, where the setting does not hold them all."""
    keeps_body: bool = True
    """False where the body is too private even for a dead letter."""
    concern: Callable[[Gist], Concern] = by_its_words
    """For a webhook that is unhandled or unusable: whether it may move money, and whose."""
    weaker_proofs: tuple[Proof, ...] = ()
    """For a sender that may not sign. Any one proof that is on admits a webhook."""

    @property
    def proofs(self) -> tuple[Proof, ...]:
        """The strongest first."""
        return Proof(self.secret_setting, self.verify, self.sign), *self.weaker_proofs

    @property
    def opened_by(self) -> str:
        return " or ".join(proof.secret_setting for proof in self.proofs)

    @property
    def why_closed(self) -> str:
        others = "".join(f", nor is {proof.secret_setting}" for proof in self.weaker_proofs)
        return f"{self.secret_setting} is not set{others}, so its routes refuse every webhook"


def hex_hmac(secret: bytes, message: bytes) -> str:
    mac = _keyed(secret).copy()
    mac.update(message)
    return mac.hexdigest()


@lru_cache(maxsize=256)
def _keyed(secret: bytes) -> hmac.HMAC:
    return hmac.new(secret, digestmod="sha256")  # setting a key up costs more than using it


def check_hex_hmac(secrets: Sequence[bytes], message: bytes, signature: bytes) -> None:
    given = signature.strip().lower().removeprefix(b"sha256=")
    for secret in secrets:
        if hmac.compare_digest(hex_hmac(secret, message).encode(), given):
            return
    raise SignatureError("the signature does not match the body")


def with_url_secret(url: str, secret: bytes) -> str:
    return f"{url}?{urlencode({URL_SECRET: secret})}"


def check_url_secret(secrets: Sequence[bytes], _headers: Headers, delivery: Delivery) -> None:
    given = form_fields(delivery.query).get(URL_SECRET, "").encode()
    # A secret in base64 that was pasted into the address has its + read as a space.
    if not is_one_of(secrets, given, given.replace(b" ", b"+")):
        raise SignatureError("the address lacks its secret")


def is_one_of(secrets: Sequence[bytes], *given: bytes) -> bool:
    return any(hmac.compare_digest(secret, it) for secret in secrets for it in given)


def form_fields(data: bytes) -> dict[str, str]:
    """A query or a form. Some senders add their own `?` to an address that has one."""
    return dict(parse_qsl(data.decode(errors="replace").lstrip("\ufeff").replace("?", "&")))


def unhandled(provider: str, reason: str, delivery: Delivery, content: Any) -> Publication:
    event = UnhandledWebhook(
        event_id=stable_id(provider, content),
        received_at=delivery.received_at,
        raw_body=delivery.kept_body,
        provider=provider,
        reason=reason,
    )
    return Publication(UNHANDLED, event.event_id, event)
