"""Access tokens for OAUTHBEARER, by OIDC's client credentials grant.

librdkafka fetches its own, so its threads never enter Python. These are for aiokafka, which
cannot, and for saying why librdkafka has none.
"""

import ssl
import threading
import time
from base64 import urlsafe_b64decode
from collections.abc import Callable
from typing import Annotated, NamedTuple

import msgspec

from paystream.errors import UnavailableError
from paystream.kafka.asking import Server
from paystream.settings import Settings

_ENDPOINT = "the token endpoint at KAFKA_SASL_OAUTHBEARER_TOKEN_ENDPOINT_URL"
_CLIENT = "KAFKA_SASL_OAUTHBEARER_CLIENT_ID or KAFKA_SASL_OAUTHBEARER_CLIENT_SECRET"
# By the codes of RFC 6749, section 5.2.
_REFUSED = {
    "invalid_client": _CLIENT,
    "invalid_scope": "KAFKA_SASL_OAUTHBEARER_SCOPE",
    "unauthorized_client": f"{_CLIENT}, or that client may not use the client credentials grant",
    "unsupported_grant_type": "the client credentials grant",
}
_RENEW_AFTER = 0.8  # of a token's life, as librdkafka does
_RETRY_SECONDS = 2


class _Token(NamedTuple):
    value: str
    expires_at: float


class _Claims(msgspec.Struct):
    """Those that librdkafka insists on. Checking the signature is the broker's job."""

    sub: Annotated[str, msgspec.Meta(min_length=1)]
    exp: float


class Tokens:
    """Threads may share one. It blocks: use a thread from async code."""

    def __init__(self, settings: Settings, now: Callable[[], float] = time.time) -> None:
        self._settings = settings
        self._now = now
        self._endpoint = Server(
            _ENDPOINT, settings, "KAFKA_SASL_OAUTHBEARER_CA_FILE", ssl.create_default_context
        )
        self._lock = threading.Lock()
        self._token = _Token("", 0)
        self._problem = ""
        self._ask_at = 0.0

    def current(self) -> str:
        """While the endpoint fails, the last token serves until it expires."""
        with self._lock:
            if self._now() >= self._ask_at:
                self._renew()
            if self._problem and self._now() >= self._token.expires_at:
                raise UnavailableError(self._problem)
            return self._token.value

    def _renew(self) -> None:
        try:
            self._token, self._problem = self._fetch(), ""
            wait = _RENEW_AFTER * (self._token.expires_at - self._now())
        except UnavailableError as error:
            self._problem, wait = str(error), _RETRY_SECONDS
        self._ask_at = self._now() + wait

    def _fetch(self) -> _Token:
        text, scope = self._settings.text, self._settings.kafka_sasl_oauthbearer_scope
        status, fields = self._endpoint.ask(
            "POST",
            text("KAFKA_SASL_OAUTHBEARER_TOKEN_ENDPOINT_URL"),
            data={"grant_type": "client_credentials"} | ({"scope": scope} if scope else {}),
            headers={"Accept": "application/json"},
            auth=(
                text("KAFKA_SASL_OAUTHBEARER_CLIENT_ID"),
                text("KAFKA_SASL_OAUTHBEARER_CLIENT_SECRET"),
            ),
        )
        if status in (400, 401, 403):
            unexplained = f"{_CLIENT}, or the scope" if status == 400 else _CLIENT
            what = _REFUSED.get(str(fields.get("error")), unexplained)
            raise UnavailableError(f"the token endpoint refused {what} (HTTP {status})")
        if status != 200:
            raise self._endpoint.no_answer(f"HTTP {status}")
        return _read(str(fields.get("access_token")), self._now())


def _read(token: str, now: float) -> _Token:
    try:
        _, payload, _ = token.split(".")
        claims = msgspec.json.decode(urlsafe_b64decode(payload + "=="), type=_Claims)
    except (ValueError, msgspec.DecodeError):
        raise UnavailableError(f"{_ENDPOINT} gave no JWT with `sub` and `exp`") from None
    if claims.exp <= now:
        raise UnavailableError(f"{_ENDPOINT} gave an expired token: check this machine's clock")
    return _Token(token, claims.exp)
