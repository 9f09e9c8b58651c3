"""Opening a librdkafka client, and naming the setting behind a refusal."""

from collections.abc import Callable
from typing import Any, TypeVar

from confluent_kafka import KafkaError, KafkaException

from paystream.errors import SetupError
from paystream.settings import Settings

Client = TypeVar("Client")


def new_client(kind: Callable[[dict[str, Any]], Client], config: dict[str, Any]) -> Client:
    try:
        return kind(config)
    except KafkaException as error:
        raise SetupError(f"wrong KAFKA_SSL_* or KAFKA_SASL_* setting: {error.args[0]}") from None


def refusal_in(settings: Settings, error: KafkaError) -> str | None:
    if error.code() == KafkaError._AUTHENTICATION:
        return "Kafka refused KAFKA_SASL_USERNAME or KAFKA_SASL_PASSWORD"
    if error.code() == KafkaError._SSL:
        return "TLS with Kafka failed: check the KAFKA_SSL_* settings"
    return None
