"""An external Confluent-compatible schema registry."""

import json
from contextlib import suppress
from typing import Any, TypeVar

import httpx

from paystream.errors import SetupError, UnavailableError
from paystream.kafka.asking import Answered, Server
from paystream.kafka.config import topic_name
from paystream.settings import Settings
from schemas.codec import BUILT_IN, Codec, UndecodableError
from schemas.topics import TOPICS
from schemas.versions import versions_of

T = TypeVar("T")

_NAME = "the registry at SCHEMA_REGISTRY_URL"
_MEDIA_TYPE = "application/vnd.schemaregistry.v1+json"
_NOT_PERMITTED = 42205
_RECORD_OF_OLDER_ID = {
    version.id: topic.record
    for topic in TOPICS.values()
    for version in versions_of(topic.record)[:-1]
}


def open_codec(settings: Settings, *, register: bool = False) -> Codec:
    """The deployment's codec. Only `migrate` registers, so the roles need only read access."""
    if settings.schema_registry_url is None:
        return BUILT_IN
    registry = _Registry(settings)
    ids = {}
    for topic in TOPICS.values():
        newest = versions_of(topic.record)[-1]
        subject = f"{topic_name(settings, topic)}-value"  # no character of it needs escaping
        # Asked first, so that `migrate` needs no right to write where all is registered.
        schema_id = registry.look_up(subject, newest.text)
        if schema_id is None and not register:
            raise SetupError(
                f"SCHEMA_REGISTRY_URL has no schema for {subject}: run `paystream migrate`"
            )
        ids[newest.id] = registry.register(subject, newest.text) if schema_id is None else schema_id
    return _RegisteredCodec(ids, registry.schema)


class _RegisteredCodec(Codec):
    def reframe(self, data: bytes) -> bytes:
        """Only the newest versions are sure to be registered, so an older one is written anew."""
        if record := _RECORD_OF_OLDER_ID.get(int.from_bytes(data[:5])):
            with suppress(UndecodableError):  # its reader makes the dead letter
                return self.encode(self.decode(record, data))
        return super().reframe(data)


class _Registry:
    def __init__(self, settings: Settings) -> None:
        self._url = settings.text("SCHEMA_REGISTRY_URL")
        self._server = Server(_NAME, settings, "SCHEMA_REGISTRY_CA_FILE", httpx.create_ssl_context)

    def look_up(self, subject: str, schema: str) -> int | None:
        answer = self._ask("POST", f"/subjects/{subject}", {"schema": schema})
        return None if answer.status == 404 else self._field(answer, "id", int)

    def register(self, subject: str, schema: str) -> int:
        answer = self._ask("POST", f"/subjects/{subject}/versions", {"schema": schema})
        if why := _why_not_registered(answer):
            raise SetupError(f"{_NAME} will not take the schema for {subject}: {why}")
        return self._field(answer, "id", int)

    def schema(self, schema_id: int) -> Any | None:
        if schema_id >= 2**31:
            return None
        answer = self._ask("GET", f"/schemas/ids/{schema_id}")
        # A 404 from a proxy in front says nothing about the schema.
        is_unknown = answer.status == 404 and "error_code" in answer.fields
        if is_unknown or answer.fields.get("schemaType") not in (None, "AVRO"):
            return None
        try:
            return json.loads(self._field(answer, "schema", str))
        except ValueError:
            return None

    def _ask(self, method: str, path: str, body: object = None) -> Answered:
        headers = {"Content-Type": _MEDIA_TYPE, "Accept": f"{_MEDIA_TYPE}, application/json"}
        return self._server.ask(method, self._url + path, json=body, headers=headers)

    def _field(self, answer: Answered, name: str, kind: type[T]) -> T:
        if answer.status in (401, 403):
            # As for Kafka's and PostgreSQL's: a running role waits, and loses no record.
            raise UnavailableError(
                f"{_NAME} refused the credentials in that address (HTTP {answer.status})"
            )
        if answer.status != 200:
            raise self._server.no_answer(f"HTTP {answer.status}")
        if not isinstance(value := answer.fields.get(name), kind):
            raise self._server.no_answer("what answered is not a registry")
        return value


def _why_not_registered(answer: Answered) -> str | None:
    if answer.fields.get("error_code") == _NOT_PERMITTED:
        return "it is read-only or importing; set the subject's mode to READWRITE"
    return {
        403: "the credentials in the address may not write that subject",
        404: "there is no such route; check the path in the address",
        409: (
            "it is incompatible with an earlier version. Set the subject's compatibility to "
            "BACKWARD or BACKWARD_TRANSITIVE; if it holds others' schemas, set KAFKA_TOPIC_PREFIX"
        ),
        422: "it calls the schema invalid",
    }.get(answer.status)
