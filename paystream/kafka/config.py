"""Settings as librdkafka wants them, and the deployment's names for topics and groups."""

import logging
import re
from typing import Any

from paystream.settings import Settings
from schemas.topics import Topic

SILENCE_MS = 10_000
"""A connection that leaves a request unanswered for this long is dropped, and opened again."""

_FROM_SETTINGS = {
    "sasl.username": "KAFKA_SASL_USERNAME",
    "sasl.password": "KAFKA_SASL_PASSWORD",
    "sasl.oauthbearer.token.endpoint.url": "KAFKA_SASL_OAUTHBEARER_TOKEN_ENDPOINT_URL",
    "sasl.oauthbearer.client.id": "KAFKA_SASL_OAUTHBEARER_CLIENT_ID",
    "sasl.oauthbearer.client.secret": "KAFKA_SASL_OAUTHBEARER_CLIENT_SECRET",
    "sasl.oauthbearer.scope": "KAFKA_SASL_OAUTHBEARER_SCOPE",
    "sasl.oauthbearer.extensions": "KAFKA_SASL_OAUTHBEARER_EXTENSIONS",
    "https.ca.location": "KAFKA_SASL_OAUTHBEARER_CA_FILE",
    "ssl.ca.location": "KAFKA_SSL_CA_FILE",
    "ssl.certificate.location": "KAFKA_SSL_CERT_FILE",
    "ssl.key.location": "KAFKA_SSL_KEY_FILE",
    "ssl.key.password": "KAFKA_SSL_KEY_PASSWORD",
}


def _hide_the_token_endpoints_answer(record: logging.LogRecord) -> bool:
    """librdkafka quotes it, and it may quote our secret."""
    if re.search("OIDC|acquire SASL OAUTHBEARER token", record.getMessage()):
        record.msg, record.args = "no token for Kafka: `paystream doctor` says why", ()
    return True


_LOGGER = logging.getLogger("librdkafka")
_LOGGER.addFilter(_hide_the_token_endpoints_answer)


def topic_name(settings: Settings, topic: Topic[Any]) -> str:
    return settings.kafka_topic_prefix + topic.name


def group_name(settings: Settings, consumer: str) -> str:
    return f"{settings.kafka_topic_prefix}paystream-{consumer}"


def client_config(settings: Settings) -> dict[str, Any]:
    config: dict[str, Any] = {
        "bootstrap.servers": settings.text("KAFKA_BOOTSTRAP_SERVERS"),
        "security.protocol": settings.kafka_security_protocol,
        "client.id": "paystream",
        "allow.auto.create.topics": False,
        "reconnect.backoff.max.ms": 1000,
        "socket.nagle.disable": True,
        "socket.connection.setup.timeout.ms": SILENCE_MS,
        # Before a load balancer forgets the connection. It also ends a silent wait to join a
        # group, which has no other limit than `max.poll.interval.ms`, five minutes.
        "connections.max.idle.ms": 3 * SILENCE_MS,
        "enable.metrics.push": False,
        # Queued for Python's logging, instead of being written raw to standard error.
        "logger": _LOGGER,
    }
    if settings.kafka_security_protocol.startswith("SASL"):
        config["sasl.mechanism"] = settings.kafka_sasl_mechanism
    if settings.kafka_sasl_mechanism == "OAUTHBEARER":
        config["sasl.oauthbearer.method"] = "oidc"
    for key, name in _FROM_SETTINGS.items():
        if getattr(settings, name.lower()):
            config[key] = settings.text(name)
    return config


def consumer_config(settings: Settings, consumer: str) -> dict[str, Any]:
    session_ms = int(settings.kafka_session_timeout_seconds * 1000)
    return client_config(settings) | {
        "group.id": group_name(settings, consumer),
        "group.protocol": "classic",  # under the newer one, the broker chooses the session's length
        "isolation.level": "read_committed",
        "socket.timeout.ms": SILENCE_MS,
        "auto.offset.reset": "earliest",
        "enable.auto.offset.store": False,
        "session.timeout.ms": session_ms,
        "heartbeat.interval.ms": min(session_ms // 3, 1000),
        # Bounds memory behind a backlog. The defaults would prefetch 64 MB.
        "queued.max.messages.kbytes": 4096,
        "max.partition.fetch.bytes": 256 << 10,
        "fetch.queue.backoff.ms": 20,
    }


def lookup_config(settings: Settings) -> dict[str, Any]:
    """For a consumer that fetches a few records now and then, and commits nothing."""
    return consumer_config(settings, "reader") | {
        "enable.auto.commit": False,
        "enable.partition.eof": True,
        "fetch.wait.max.ms": 5,
        "log_level": 0,
    }
