"""Settings as librdkafka wants them, and the deployment's names for topics and groups."""

import logging
from typing import Any

from paystream.settings import Settings
from schemas.topics import Topic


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
        "enable.metrics.push": False,
        # Queued for Python's logging, instead of being written raw to standard error.
        "logger": logging.getLogger("librdkafka"),
    }
    if settings.kafka_security_protocol.startswith("SASL"):
        config["sasl.mechanism"] = settings.kafka_sasl_mechanism
    for key, name in {
        "sasl.username": "KAFKA_SASL_USERNAME",
        "sasl.password": "KAFKA_SASL_PASSWORD",
        "ssl.ca.location": "KAFKA_SSL_CA_FILE",
        "ssl.certificate.location": "KAFKA_SSL_CERT_FILE",
        "ssl.key.location": "KAFKA_SSL_KEY_FILE",
        "ssl.key.password": "KAFKA_SSL_KEY_PASSWORD",
    }.items():
        if getattr(settings, name.lower()):
            config[key] = settings.text(name)
    return config


def consumer_config(settings: Settings, consumer: str) -> dict[str, Any]:
    session_ms = int(settings.kafka_session_timeout_seconds * 1000)
    return client_config(settings) | {
        "group.id": group_name(settings, consumer),
        "auto.offset.reset": "earliest",
        "enable.auto.offset.store": False,
        "session.timeout.ms": session_ms,
        "heartbeat.interval.ms": min(session_ms // 3, 1000),
        # Bounds memory behind a backlog. The defaults would prefetch 64 MB.
        "queued.max.messages.kbytes": 4096,
        "max.partition.fetch.bytes": 256 << 10,
        "fetch.queue.backoff.ms": 20,
    }
