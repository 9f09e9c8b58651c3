"""The schemas of answers in `/openapi.json`, made from the types that the routes return."""

from collections.abc import Mapping
from http import HTTPStatus
from typing import Any, TypedDict

import msgspec
from fastapi import FastAPI

from api.ignored import Ignored

Responses = dict[int | str, dict[str, Any]]

OF_AN_ACTION = (404, 409, 422)
"""The errors that any request to change something can meet."""

_ERRORS = {
    400: "The request is malformed. The message names the field.",
    401: "The token is missing or wrong.",
    404: "There is no such thing.",
    409: "It does not fit the present state, or the Idempotency-Key belongs to another request.",
    413: "The body is over 1 MiB.",
    422: "A rule about money refuses it. Under an Idempotency-Key, that is final.",
    429: "A queue is full, or an earlier request is still open. Nothing was sent.",
    503: "A server that it needs is unavailable. Repeat the request.",
}
_components: dict[str, Any] = {}


class Error(TypedDict):
    error: str


def answers(shapes: Mapping[int, object], *errors: int) -> Responses:
    """For a route's `responses`: the type of its body by status, and the errors that it adds."""
    return {
        status: {
            "description": _ERRORS[status] if shape is Error else HTTPStatus(status).phrase,
            "content": {"application/json": {"schema": _schema(shape)}},
        }
        for status, shape in {**dict.fromkeys(errors, Error), **shapes}.items()
    }


def complete(app: FastAPI, sections: dict[str, object]) -> None:
    """Add the answers' schemas to the document. `sections` are the flows' keys in `Status`."""
    generate = app.openapi

    def document() -> dict[str, Any]:
        found = generate()
        added = {key: _schema(shape) for key, shape in sections.items()}
        ignored = _schema(list[Ignored])
        status = _components["Status"] | {"properties": _components["Status"]["properties"] | added}
        schemas = found["components"]["schemas"] = found["components"]["schemas"] | _components
        schemas["Status"] = status
        # FastAPI promises its own 422 for a malformed request, which we answer with 400.
        for name in ("HTTPValidationError", "ValidationError"):
            schemas.pop(name, None)
        for operation in (found for path in found["paths"].values() for found in path.values()):
            if operation["responses"].get("422", {}).get("description") == "Validation Error":
                del operation["responses"]["422"]
            for name in _answers_of(operation):
                if "properties" in (schema := schemas[name]):
                    properties = schema["properties"] | {"ignored": ignored}
                    schemas[name] = schema | {"properties": properties}
        return found

    app.openapi = document  # type: ignore[method-assign]


def _answers_of(operation: dict[str, Any]) -> list[str]:
    """The names of those that are objects."""
    contents = (told.get("content", {}) for told in operation["responses"].values())
    schemas = (content.get("application/json", {}).get("schema", {}) for content in contents)
    return [schema["$ref"].rpartition("/")[2] for schema in schemas if "$ref" in schema]


def _schema(shape: object) -> dict[str, Any]:
    made = msgspec.json.schema_components([shape], ref_template="#/components/schemas/{name}")
    # `ExactResponse` writes a Decimal as a number.
    text = msgspec.json.encode(made).replace(b'"string","format":"decimal"', b'"number"')
    [schema], components = msgspec.json.decode(text)
    for name, component in components.items():
        if _components.setdefault(name, component) != component:
            raise TypeError(f"two types of answer are named {name}")
    return dict(schema)
