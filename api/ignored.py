"""What a request holds that its route does not read. It still succeeds, and its answer says so."""

from collections.abc import Iterable, Iterator, Mapping
from difflib import get_close_matches
from itertools import chain, islice
from typing import Any, TypedDict
from urllib.parse import quote

from fastapi import Request, Response
from fastapi.dependencies.models import Dependant
from pydantic import BaseModel
from pydantic.fields import FieldInfo

from api.spelling import plain, types_in
from paystream.webhooks.body import exact_json

HEADER = "Paystream-Ignored"
MAX_LISTED = 20

_KEY = "paystream.ignored"
_MAX_NAME = 40


class Ignored(TypedDict):
    """A field or query parameter that had no effect, and where it probably belongs."""

    field: str
    probably: str | None


class Reads:
    """What one route reads."""

    def __init__(self, dependant: Dependant, lenient: type[BaseModel]) -> None:
        """Only the keys of a `lenient` model are known to be matched as `plain` spells them."""
        self._lenient = lenient
        self.path, self.query = _params(dependant, "path"), _params(dependant, "query")
        bodies = [param.field_info.annotation for param in dependant.body_params]
        self._model = self._model_in(bodies[0]) if len(bodies) == 1 else None
        self._has_no_body = not bodies and dependant.request_param_name is None
        self._places = [
            *self._places_in(self._model, ""),
            *((name, f"?{name}") for name in self.query),
            *((name, f"the {name.title()} header") for name in _params(dependant, "header")),
            *((name, "the address") for name in self.path),
        ]

    def note_ignored(self, request: Request, body: Any) -> None:
        is_known = self._model or self._has_no_body
        strays = chain(
            self._strays(self._model, body, "") if is_known else (),
            (("?", name, None) for name in request.query_params if name not in self.query),
        )
        request.scope[_KEY] = [
            Ignored(field=at + name[:_MAX_NAME], probably=self._place_for(name, value))
            for at, name, value in islice(strays, MAX_LISTED)
        ]

    def _strays(
        self, model: type[BaseModel] | None, given: Any, at: str
    ) -> Iterator[tuple[str, str, Any]]:
        if model and isinstance(given, list) and at:
            for number, item in enumerate(given):
                yield from self._strays(model, item, f"{at}{number}.")
        if not isinstance(given, dict):
            return
        fields = {plain(name): it for name, it in model.model_fields.items()} if model else {}
        for key, value in given.items():
            if (field := fields.get(plain(key))) is None:
                yield at, key, value
            elif inner := self._model_in(field.annotation):
                yield from self._strays(inner, value, f"{at}{key[:_MAX_NAME]}.")

    def _places_in(self, model: type[BaseModel] | None, at: str) -> Iterator[tuple[str, str]]:
        fields = {it.alias or name: it for name, it in model.model_fields.items()} if model else {}
        yield from ((name, at + name) for name in fields)
        for name, field in fields.items() if at.count(".") < 3 else ():  # it may hold itself
            is_list = "list[" in str(field.annotation)
            inner = self._model_in(field.annotation)
            yield from self._places_in(inner, f"{at}{name}{'[]' * is_list}.")

    def _place_for(self, name: str, value: Any) -> str | None:
        places = {plain(known): place for known, place in reversed(self._places)}
        name, inner = plain(name[:_MAX_NAME]), value if isinstance(value, dict) else {}
        if name in places:
            return places[name]
        if place := next((places[it] for it in map(plain, inner) if it in places), None):
            return place.rpartition(".")[0] or place  # an object under another name
        parts = [it for it in places if len(it) > 3 and (name.startswith(it) or name.endswith(it))]
        near = get_close_matches(name, places, 1, 0.75) or sorted(parts, key=len)
        return places[near[-1]] if near else None

    def _model_in(self, annotation: Any) -> type[BaseModel] | None:
        kinds = [kind for kind in types_in(annotation) if kind is not type(None)]
        is_model = len(kinds) == 1 and isinstance(kinds[0], type)
        return kinds[0] if is_model and issubclass(kinds[0], self._lenient) else None


def telling(request: Request, response: Response) -> Response:
    """The header names them. An answer that is a JSON object also gets `ignored`."""
    ignored: list[Ignored] = request.scope.get(_KEY, [])
    if not ignored:
        return response
    response.headers[HEADER] = ", ".join(quote(it["field"], safe="?") for it in ignored)
    body = bytes(getattr(response, "body", b""))
    if response.media_type == "application/json" and body.startswith(b"{"):
        comma = b"," * (body != b"{}")
        response.body = b'%b%b"ignored":%b}' % (body[:-1], comma, exact_json(ignored))
        response.headers["content-length"] = str(len(response.body))
    return response


def _params(dependant: Dependant, kind: str) -> Mapping[str, FieldInfo]:
    """By the name that a caller gives, with those of its dependencies."""
    found = dict(_named(getattr(dependant, f"{kind}_params")))
    for dependency in dependant.dependencies:
        found |= _params(dependency, kind)
    return found


def _named(params: Iterable[Any]) -> Iterator[tuple[str, FieldInfo]]:
    for param in params:
        kind = param.field_info.annotation
        if isinstance(kind, type) and issubclass(kind, BaseModel):
            yield from ((it.alias or name, it) for name, it in kind.model_fields.items())
        else:
            yield param.alias, param.field_info
