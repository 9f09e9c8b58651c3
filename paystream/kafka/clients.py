"""Opening a librdkafka client, and naming the setting behind a refusal."""

from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar

from confluent_kafka import KafkaError, KafkaException

from paystream.errors import SetupError, UnavailableError
from paystream.kafka.tokens import Tokens
from paystream.settings import Settings

Client = TypeVar("Client")

_tokens_of = cache(Tokens)


def new_client(kind: Callable[[dict[str, Any]], Client], config: dict[str, Any]) -> Client:
    try:
        return kind(config)
    except KafkaException as error:
        raise SetupError(f"wrong KAFKA_SSL_* or KAFKA_SASL_* setting: {error.args[0]}") from None


def unavailable(error: KafkaException) -> UnavailableError:
    cause = error.args[0].name()
    return UnavailableError(f"Kafka at KAFKA_BOOTSTRAP_SERVERS did not answer ({cause})")


def refusal_in(settings: Settings, error: KafkaError) -> str | None:
    # librdkafka gives the same code when the broker merely goes away in the middle of a login.
    if error.code() == KafkaError._AUTHENTICATION and "failed: Local: " not in error.str():
        return _why_no_login(settings, error.str())
    if error.code() == KafkaError._SSL:
        return "TLS with Kafka failed: check the KAFKA_SSL_* settings"
    return None


def token_problem(settings: Settings) -> str | None:
    """Without a token librdkafka does not connect, and it is slow to say so. It blocks."""
    try:
        if settings.kafka_sasl_mechanism == "OAUTHBEARER":
            _tokens_of(settings).current()
    except UnavailableError as error:
        return str(error)
    return None


def _why_no_login(settings: Settings, said: str) -> str:
    mechanism = settings.kafka_sasl_mechanism
    if "Unsupported SASL mechanism" in said:
        return f"Kafka does not offer KAFKA_SASL_MECHANISM={mechanism} at this address"
    if mechanism != "OAUTHBEARER":
        return "Kafka refused KAFKA_SASL_USERNAME or KAFKA_SASL_PASSWORD"
    if "acquire SASL OAUTHBEARER token" in said:
        return "the token endpoint gave no token a moment ago"
    return (
        "Kafka refused the token: check its issuer and audience, KAFKA_SASL_OAUTHBEARER_SCOPE "
        "and KAFKA_SASL_OAUTHBEARER_EXTENSIONS"
    )
