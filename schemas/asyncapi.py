"""The topic catalogue as an AsyncAPI 3 document."""

from typing import Any

from schemas.topics import READERS, TOPICS, Topic
from schemas.versions import versions_of

_AVRO = "application/vnd.apache.avro+json;version=1.9.0"
_BINDING = {"bindingVersion": "0.5.0"}
_DESCRIPTION = (
    "Paystream's Kafka topics. Delivery is at least once. Every value is Avro in Confluent "
    "framing: a zero byte, a four-byte schema id, then the record. Other programs should read "
    "`payments.events`, and deduplicate on `event_id`."
)


def document(version: str, prefix: str = "") -> dict[str, Any]:
    """It names no server, so it can be published as it is."""
    return {
        "asyncapi": "3.0.0",
        "info": {"title": "Paystream", "version": version, "description": _DESCRIPTION},
        "defaultContentType": "application/octet-stream",
        "channels": {name: _channel(topic, prefix) for name, topic in TOPICS.items()},
        "operations": {
            f"{consumer}.reads.{topic.name}": _reading(consumer, topic, prefix)
            for consumer, topics in READERS.items()
            for topic in topics
        },
        "components": {
            "messages": {it.record.__name__: _message(it.record) for it in TOPICS.values()}
        },
    }


def _channel(topic: Topic[Any], prefix: str) -> dict[str, Any]:
    record = topic.record.__name__
    policy = {"cleanup.policy": ["compact" if topic.compacted else "delete"]}
    tombstones = " Compacted: a null value removes its key." if topic.compacted else ""
    return {
        "address": prefix + topic.name,
        "description": f"{record} records.{tombstones}",
        "messages": {record: {"$ref": f"#/components/messages/{record}"}},
        "bindings": {"kafka": {"topicConfiguration": policy, **_BINDING}},
    }


def _reading(consumer: str, topic: Topic[Any], prefix: str) -> dict[str, Any]:
    channel = f"#/channels/{topic.name}"
    group = {"type": "string", "const": f"{prefix}paystream-{consumer}"}
    return {
        "action": "receive",
        "summary": f"The {consumer} consumer reads {topic.name}.",
        "channel": {"$ref": channel},
        "messages": [{"$ref": f"{channel}/messages/{topic.record.__name__}"}],
        "bindings": {"kafka": {"groupId": group, **_BINDING}},
    }


def _message(record: type) -> dict[str, Any]:
    schema = versions_of(record)[-1].schema
    framing = {"schemaIdLocation": "payload", "schemaIdPayloadEncoding": "confluent"}
    return {
        "name": record.__name__,
        "summary": schema.get("doc", record.__name__),
        "payload": {"schemaFormat": _AVRO, "schema": schema},
        "bindings": {"kafka": {"key": {"type": "string"}, **framing, **_BINDING}},
    }
