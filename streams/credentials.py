"""The Kafka login and TLS settings, as Faust and aiokafka want them."""

import asyncio
import ssl

from aiokafka.abc import AbstractTokenProvider
from aiokafka.errors import KafkaConnectionError
from faust.auth import Credentials, OAuthCredentials, SASLCredentials, SSLCredentials

from paystream.errors import SetupError, UnavailableError
from paystream.kafka.tokens import Tokens
from paystream.settings import Settings


class _TokenProvider(AbstractTokenProvider):  # type: ignore[misc]
    """aiokafka asks for each new connection. It never logs in again on an open one: the broker
    closes that when its session ends, and the request is repeated on the next.
    """

    def __init__(self, settings: Settings) -> None:
        self._tokens = Tokens(settings)
        pairs = settings.kafka_sasl_oauthbearer_extensions
        self._extensions = dict(pair.split("=", 1) for pair in pairs.split(",")) if pairs else {}

    async def token(self) -> str:
        try:
            return await asyncio.to_thread(self._tokens.current)
        except UnavailableError as error:
            # Any other kind would end aiokafka's background tasks for good.
            raise KafkaConnectionError(str(error)) from None

    def extensions(self) -> dict[str, str]:
        return self._extensions


def credentials(settings: Settings) -> Credentials | None:
    protocol = settings.kafka_security_protocol
    context = _tls_context(settings) if protocol.endswith("SSL") else None
    if settings.kafka_sasl_mechanism == "OAUTHBEARER":
        return OAuthCredentials(oauth_cb=_TokenProvider(settings), ssl_context=context)
    if protocol.startswith("SASL"):
        return SASLCredentials(
            username=settings.text("KAFKA_SASL_USERNAME"),
            password=settings.text("KAFKA_SASL_PASSWORD"),
            mechanism=settings.kafka_sasl_mechanism,
            ssl_context=context,
        )
    return SSLCredentials(context) if context else None


def _tls_context(settings: Settings) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=settings.kafka_ssl_ca_file)
        if settings.kafka_ssl_cert_file:
            password = settings.kafka_ssl_key_password
            context.load_cert_chain(
                settings.kafka_ssl_cert_file,
                settings.kafka_ssl_key_file,
                password.get_secret_value() if password else "",
            )
    except ssl.SSLError as error:
        raise SetupError(f"wrong KAFKA_SSL_* setting: {error.reason}") from None
    return context
