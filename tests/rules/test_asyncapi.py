import fastavro

from paystream.kafka.config import group_name, topic_name
from paystream.settings import load_settings
from schemas.asyncapi import document
from schemas.topics import READERS, TOPICS

SETTINGS = load_settings({"KAFKA_TOPIC_PREFIX": "prod."})
DOCUMENT = document("1.0", SETTINGS.kafka_topic_prefix)


def resolved(node):
    while "$ref" in node:
        path, node = node["$ref"].split("/")[1:], DOCUMENT
        for step in path:
            node = node[step]
    return node


def test_every_topic_has_a_channel_with_its_whole_schema():
    channels = {channel["address"]: channel for channel in DOCUMENT["channels"].values()}
    assert len(channels) == len(TOPICS)
    for topic in TOPICS.values():
        channel = channels[topic_name(SETTINGS, topic)]
        (message,) = map(resolved, channel["messages"].values())
        schema = fastavro.parse_schema(message["payload"]["schema"])
        assert {field["name"] for field in schema["fields"]} == set(topic.record.__struct_fields__)
        policy = channel["bindings"]["kafka"]["topicConfiguration"]["cleanup.policy"]
        assert ("compact" in policy) == topic.compacted


def test_every_reader_is_there_under_the_group_that_it_really_uses():
    assert {
        (
            operation["bindings"]["kafka"]["groupId"]["const"],
            resolved(operation["channel"])["address"],
            resolved(operation["messages"][0])["name"],
        )
        for operation in DOCUMENT["operations"].values()
    } == {
        (group_name(SETTINGS, consumer), topic_name(SETTINGS, topic), topic.record.__name__)
        for consumer, topics in READERS.items()
        for topic in topics
    }
