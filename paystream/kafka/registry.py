"""An external Confluent-compatible schema registry."""

import json
from typing import Any

import httpx

from paystream.errors import SetupError, UnavailableError
from paystream.kafka.config import topic_name
from paystream.settings import Settings
from schemas.codec import BUILT_IN, Codec
from schemas.topics import TOPICS
from schemas.versions import versions_of


def open_codec(settings: Settings, *, register: bool = False) -> Codec:
    """The deployment's codec. Only `migrate` registers, so the roles need only read access."""
    if settings.schema_registry_url is None:
        return BUILT_IN
    registry = _Registry(settings.schema_registry_url)
    ids = {}
    for topic in TOPICS.values():
        newest = versions_of(topic.record)[-1]
        subject = f"{topic_name(settings, topic)}-value"
        ids[newest.id] = registry.id_of(subject, newest.text, register)
    return Codec(ids, registry.schema)


class _Registry:
    def __init__(self, url: str) -> None:
        self._url = url
        self._ssl = httpx.create_ssl_context()

    def id_of(self, subject: str, schema: str, register: bool) -> int:
        path = f"/subjects/{subject}/versions" if register else f"/subjects/{subject}"
        answer = self._ask("POST", path, {"schema": schema})
        if answer is None or not isinstance(answer.get("id"), int):
            raise SetupError(
                f"SCHEMA_REGISTRY_URL has no schema for {subject}: run `paystream migrate`"
            )
        return int(answer["id"])

    def schema(self, schema_id: int) -> Any | None:
        answer = self._ask("GET", f"/schemas/ids/{schema_id}") if schema_id < 2**31 else None
        if answer is None or answer.get("schemaType", "AVRO") != "AVRO":
            return None
        return json.loads(answer["schema"])

    def _ask(self, method: str, path: str, body: object = None) -> dict[str, Any] | None:
        headers = {"Content-Type": "application/vnd.schemaregistry.v1+json"}
        try:
            response = httpx.request(
                method, self._url + path, json=body, headers=headers, verify=self._ssl
            )
            if response.status_code == 404:
                return None
            if response.status_code in (409, 422):
                raise SetupError(f"SCHEMA_REGISTRY_URL refuses {path} as incompatible")
            if response.is_success:
                return dict(response.json())
            problem = f"HTTP {response.status_code}"
        except (httpx.HTTPError, ValueError, TypeError) as error:
            problem = type(error).__name__
        raise UnavailableError(f"the registry at SCHEMA_REGISTRY_URL did not answer ({problem})")
