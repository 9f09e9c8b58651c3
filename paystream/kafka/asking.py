"""Blocking HTTP to the servers beside Kafka: the schema registry and the token endpoint."""

import ssl
from collections.abc import Callable
from typing import Any, NamedTuple

import httpx

from paystream.errors import SetupError, UnavailableError
from paystream.settings import Settings

_TIMEOUT_SECONDS = 5


class Answered(NamedTuple):
    status: int
    fields: dict[str, Any]
    """Empty unless the body is a JSON object. They may quote a secret, so no error does."""


class Server:
    """`name` is what errors call it. `ca_setting` names its private authority, if it has one."""

    def __init__(
        self, name: str, settings: Settings, ca_setting: str, roots: Callable[[], ssl.SSLContext]
    ) -> None:
        self._name = name
        self._ca_setting = ca_setting
        file = getattr(settings, ca_setting.lower())
        try:
            self._tls = ssl.create_default_context(cafile=file) if file else roots()
        except OSError:
            raise SetupError(f"wrong setting: {ca_setting}: expected PEM certificates") from None

    def ask(self, method: str, url: str, **options: Any) -> Answered:
        try:
            response = httpx.request(
                method, url, verify=self._tls, timeout=_TIMEOUT_SECONDS, **options
            )
        except (httpx.HTTPError, httpx.InvalidURL) as error:
            if "CERTIFICATE_VERIFY_FAILED" in str(error):
                raise UnavailableError(
                    f"{self._name} has a certificate that is expired, untrusted or for another "
                    f"host: check {self._ca_setting}"
                ) from None
            raise self.no_answer(type(error).__name__) from None
        try:
            body = response.json()
        except ValueError:
            body = None
        return Answered(response.status_code, body if isinstance(body, dict) else {})

    def no_answer(self, cause: str) -> UnavailableError:
        return UnavailableError(f"{self._name} did not answer ({cause})")
