"""The read routes of a Confluent-compatible schema registry, for the built-in ids.

They need no token: stock deserializers send none, and schemas hold no data.
"""

from contextlib import suppress
from typing import Annotated, TypedDict

from fastapi import APIRouter, Body
from fastapi.responses import JSONResponse

from api.auth import AppServices
from api.bodies import BoundedRoute
from api.openapi import answers
from paystream.errors import UnusableError
from paystream.kafka.config import topic_name
from paystream.settings import Settings
from paystream.webhooks.body import read_json
from schemas.topics import TOPICS
from schemas.versions import BY_ID, SchemaVersion, versions_of


class _RegistryRoute(BoundedRoute):
    lists_what_it_ignores = False  # the answers are Confluent's, and its clients add parameters


router = APIRouter(prefix="/registry", tags=["registry"], route_class=_RegistryRoute)


class NotRegisteredError(Exception):
    def __init__(self, code: int, message: str) -> None:
        self.response = JSONResponse({"error_code": code, "message": message}, 404)


class Schema(TypedDict):
    schema: str


class Use(TypedDict):
    subject: str
    version: int


class Version(Schema, Use):
    id: int


class RegistryError(TypedDict):
    error_code: int
    message: str


@router.get("/schemas/types")
async def schema_types() -> list[str]:
    return ["AVRO"]


@router.get(
    "/schemas/ids/{schema_id}",
    response_model=None,
    responses=answers({200: Schema, 404: RegistryError}, 400),
)
async def schema_by_id(schema_id: int) -> Schema:
    return {"schema": _by_id(schema_id).text}


@router.get(
    "/schemas/ids/{schema_id}/versions",
    response_model=None,
    responses=answers({200: list[Use], 404: RegistryError}, 400),
)
async def uses_of_schema(schema_id: int, services: AppServices) -> list[Use]:
    wanted = _by_id(schema_id)
    return [
        {"subject": subject, "version": versions.index(wanted) + 1}
        for subject, versions in _subjects(services.settings).items()
        if wanted in versions
    ]


@router.get("/subjects")
async def subjects(services: AppServices) -> list[str]:
    return list(_subjects(services.settings))


@router.get("/subjects/{subject}/versions", responses=answers({404: RegistryError}))
async def versions_of_subject(subject: str, services: AppServices) -> list[int]:
    return list(range(1, len(_versions(services.settings, subject)) + 1))


@router.get(
    "/subjects/{subject}/versions/{version}",
    response_model=None,
    responses=answers({200: Version, 404: RegistryError}),
)
async def version_of_subject(subject: str, version: str, services: AppServices) -> Version:
    numbered = dict(enumerate(_versions(services.settings, subject), 1))
    named = {str(n): n for n in numbered} | dict.fromkeys(("latest", "-1"), len(numbered))
    if version not in named:
        raise NotRegisteredError(40402, "Version not found")
    found = numbered[named[version]]
    return {"subject": subject, "version": named[version], "id": found.id, "schema": found.text}


@router.post(
    "/subjects/{subject}",
    response_model=None,
    responses=answers({200: Version, 404: RegistryError}, 400, 413),
)
async def version_of_schema(
    subject: str, text: Annotated[str, Body(alias="schema", embed=True)], services: AppServices
) -> Version:
    """It registers nothing. A client that reads as the latest version asks what it has got."""
    versions = _versions(services.settings, subject)
    with suppress(UnusableError, ValueError):
        number = [it.schema for it in versions].index(read_json(text.encode())) + 1
        return await version_of_subject(subject, str(number), services)
    raise NotRegisteredError(40403, "Schema not found")


@router.get("/config")
async def compatibility() -> dict[str, str]:
    return {"compatibilityLevel": "BACKWARD_TRANSITIVE"}


def _by_id(schema_id: int) -> SchemaVersion:
    if schema_id not in BY_ID:
        raise NotRegisteredError(40403, "Schema not found")
    return BY_ID[schema_id]


def _subjects(settings: Settings) -> dict[str, list[SchemaVersion]]:
    return {f"{topic_name(settings, t)}-value": versions_of(t.record) for t in TOPICS.values()}


def _versions(settings: Settings, subject: str) -> list[SchemaVersion]:
    if versions := _subjects(settings).get(subject):
        return versions
    raise NotRegisteredError(40401, "Subject not found")
