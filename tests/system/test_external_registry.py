"""SCHEMA_REGISTRY_URL, against a stand-in for Confluent's registry."""

import json

import pytest
from confluent_kafka.schema_registry import SchemaRegistryClient
from confluent_kafka.schema_registry.avro import AvroDeserializer, AvroSerializer
from confluent_kafka.serialization import MessageField, SerializationContext
from msgspec import to_builtins

from ops.local.deployment import ROLES
from ops.sandbox.server import Fault
from ops.sandbox.webhooks import line, p2m
from paystream.errors import SetupError, UnavailableError
from paystream.kafka.registry import open_codec
from paystream.settings import load_settings
from schemas.codec import BUILT_IN, UndecodableError
from schemas.events import MoolaPayment
from schemas.topics import MOOLA_CARTS, MOOLA_P2M, TOPICS
from schemas.versions import versions_of
from tests.support.events import RELEASED, event
from tests.support.registry import Registry
from tests.support.serving import serving
from tests.support.system import new_cart, paid, produce, reaches, records

SUBJECT = "moola.p2m-value"


@pytest.fixture
def registry():
    with serving(Registry()) as server:
        yield server


def codec_of(registry, login="", **options):
    url = registry.url.replace("//", f"//{login}@") if login else registry.url
    return open_codec(load_settings({"SCHEMA_REGISTRY_URL": url}), **options)


def released(version):
    return bytes.fromhex(RELEASED[str(version.id)]["bytes"])


def test_a_second_version_passes_the_compatibility_check_and_the_first_is_still_read(registry):
    firsts = {topic: versions_of(topic.record)[0] for topic in TOPICS.values()}
    ids = {topic: registry.add(f"{topic.name}-value", it.schema) for topic, it in firsts.items()}
    with pytest.raises(SetupError, match=f"no schema for {SUBJECT}: run `paystream migrate`"):
        codec_of(registry)

    codec = codec_of(registry, register=True)

    assert len(registry.subjects[SUBJECT]) > 1
    for topic, first in firsts.items():
        written = ids[topic].to_bytes(5) + released(first)[5:]
        assert codec.decode(topic.record, written) == BUILT_IN.decode(topic.record, released(first))


def test_an_older_version_from_the_outbox_leaves_under_an_id_that_the_registry_knows(registry):
    codec, waiting = codec_of(registry, register=True), released(versions_of(MoolaPayment)[0])
    sent = codec.reframe(waiting)
    assert registry.schemas[int.from_bytes(sent[:5]) - 1] in registry.subjects[SUBJECT]
    assert codec.decode(MoolaPayment, sent) == BUILT_IN.decode(MoolaPayment, waiting)


def test_an_incompatible_subject_is_named(registry):
    ours = versions_of(MoolaPayment)[0].schema
    registry.add(SUBJECT, ours | {"fields": ours["fields"][1:]})
    with pytest.raises(SetupError, match=f"{SUBJECT}: it is incompatible with an earlier version"):
        codec_of(registry, register=True)


def test_a_read_only_registry_serves_once_it_has_every_schema(registry):
    codec_of(registry, register=True)
    registry.is_read_only = True
    codec_of(registry, register=True)
    del registry.subjects[SUBJECT]
    with pytest.raises(SetupError, match=f"{SUBJECT}: it is read-only"):
        codec_of(registry, register=True)


def test_a_wrong_password_is_named_and_not_shown(registry):
    registry.login = "us:p@ss/word"
    codec_of(registry, "us:p%40ss%2Fword", register=True)
    with pytest.raises(UnavailableError, match="refused the credentials") as raised:
        codec_of(registry, "us:mistyped")
    assert "mistyped" not in str(raised.value)


def test_a_proxys_own_page_makes_no_dead_letter(registry):
    codec = codec_of(registry, register=True)
    for status in (200, 403, 404, 429, 500):
        registry.faults = [Fault(status=status, body="<html>")]
        with pytest.raises(UnavailableError):
            codec.decode(MoolaPayment, (999).to_bytes(5))


def test_a_deployment_switches_to_an_external_registry(own, registry):
    own.start("ingress")
    token, order = new_cart()
    payment, fluid = paid(token, order)
    own.send(payment)
    own.roles.pop("ingress").stop()

    own.settings["SCHEMA_REGISTRY_URL"] = registry.url
    assert own.ask("migrate") == {"created_topics": []}
    own.start(*ROLES)
    own.send(fluid)
    reaches(own, token)

    client = SchemaRegistryClient({"url": registry.url})
    value = records(own, MOOLA_CARTS)[-1].value
    assert int.from_bytes(value[:5]) <= len(registry.schemas)
    assert AvroDeserializer(client)(value, SerializationContext("t", MessageField.VALUE))["ready"]

    # Another producer's schema, with a field that we do not know.
    schema = versions_of(MoolaPayment)[-1].schema
    wider = schema | {"fields": [*schema["fields"], {"name": "note", "type": "string"}]}
    other, order = new_cart()
    fields = to_builtins(event(p2m(other, line("L"))), builtin_types=(bytes,))
    foreign = AvroSerializer(client, json.dumps(wider))(
        fields | {"note": "hi", "lines": list(fields["lines"])},
        SerializationContext("t", MessageField.VALUE),
    )
    produce(own, MOOLA_P2M, other.encode(), foreign)
    own.send(paid(other, order)[1])
    reaches(own, other)

    codec = open_codec(load_settings(own.settings))
    with pytest.raises(UndecodableError, match="unknown Avro schema id 999"):
        codec.decode(MoolaPayment, (999).to_bytes(5))
    registry.faults.append(Fault(lose_reply=True))
    with pytest.raises(UnavailableError):
        codec.decode(MoolaPayment, foreign)
