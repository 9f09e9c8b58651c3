"""confluent-kafka's own client against `/registry`, for every version of every topic."""

from confluent_kafka.schema_registry import SchemaRegistryClient
from confluent_kafka.schema_registry.avro import AvroDeserializer
from confluent_kafka.serialization import MessageField, SerializationContext

from schemas.topics import TOPICS
from schemas.versions import versions_of
from tests.support.events import RELEASED


def test_a_stock_client_finds_and_reads_every_version_of_every_topic(live):
    client = SchemaRegistryClient({"url": live.roles["api"].url + "/registry"})
    as_written = AvroDeserializer(client)
    as_newest = AvroDeserializer(client, conf={"use.latest.version": True})
    for topic in TOPICS.values():
        name, versions = live.settings["KAFKA_TOPIC_PREFIX"] + topic.name, versions_of(topic.record)
        subject, context = f"{name}-value", SerializationContext(name, MessageField.VALUE)
        assert client.get_versions(subject) == [it.version for it in versions]
        assert client.get_latest_version(subject).schema_id == versions[-1].id
        for version in versions:
            assert client.get_version(subject, version.version).schema_id == version.id
            value = bytes.fromhex(RELEASED[str(version.id)]["bytes"])
            assert list(as_written(value, context)) == [f["name"] for f in version.schema["fields"]]
            assert set(as_newest(value, context)) == set(topic.record.__struct_fields__)
