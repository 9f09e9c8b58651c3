"""Against a small registry of our own that speaks Confluent's routes."""

import json

import pytest
from confluent_kafka.schema_registry import SchemaRegistryClient
from confluent_kafka.schema_registry.avro import AvroDeserializer, AvroSerializer
from confluent_kafka.serialization import MessageField, SerializationContext
from msgspec import to_builtins

from ops.local.deployment import ROLES
from ops.local.process import free_port
from ops.sandbox.server import Answer, Provider
from ops.sandbox.webhooks import line, p2m
from paystream.errors import UnavailableError
from paystream.kafka.registry import open_codec
from paystream.settings import load_settings
from schemas.codec import UndecodableError
from schemas.events import MoolaPayment
from schemas.topics import MOOLA_CARTS, MOOLA_P2M
from schemas.versions import versions_of
from tests.support.events import event
from tests.support.system import new_cart, paid, produce, reaches, records


class Registry(Provider):
    routes = (
        ("POST", "/subjects/([^/]+)/versions", "register"),
        ("POST", "/subjects/([^/]+)", "look_up"),
        ("GET", r"/schemas/ids/(\d+)", "schema"),
    )

    def __init__(self):
        super().__init__(free_port())
        self.schemas = []

    def register(self, request, _subject):
        if request.json()["schema"] not in self.schemas:
            self.schemas.append(request.json()["schema"])
        return self.look_up(request, _subject)

    def look_up(self, request, _subject):
        if request.json()["schema"] not in self.schemas:
            return Answer(404, {"error_code": 40403, "message": "Schema not found"})
        return Answer(200, {"id": self.schemas.index(request.json()["schema"]) + 1})

    def schema(self, _request, number):
        if not 0 < int(number) <= len(self.schemas):
            return Answer(404, {"error_code": 40403, "message": "Schema not found"})
        return Answer(200, {"schema": self.schemas[int(number) - 1]})


@pytest.fixture
def registry(own):
    server = Registry()
    own.sandbox.run(server.start())
    yield server
    own.sandbox.run(server.stop())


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
    own.sandbox.run(registry.stop())
    with pytest.raises(UnavailableError):
        codec.decode(MoolaPayment, foreign)
