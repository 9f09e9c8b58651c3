"""Request bodies: bounded, read as leniently as webhooks are, and with exact numbers."""

import re
from collections.abc import Callable, Coroutine, Iterable, Mapping
from decimal import Decimal
from functools import cached_property
from typing import Annotated, Any
from urllib.parse import urlencode

from fastapi import APIRouter, Header, HTTPException, Query, Request, Response
from fastapi.responses import JSONResponse
from fastapi.routing import APIRoute
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    Field,
    ValidationInfo,
    field_validator,
    model_validator,
)
from pydantic.fields import FieldInfo

from api import paths  # noqa: F401  (it registers the `id` convertor for routes)
from api.auth import DOCUMENTED, check_token
from api.ignored import Reads, telling
from api.openapi import answers
from api.spelling import as_listed, plain
from paystream.errors import UnusableError
from paystream.idempotency import Remembered
from paystream.money import check_whole_minor, exponent_of
from paystream.webhooks.body import MAX_BODY_BYTES, exact_json, read_json
from schemas.events import MAX_AMOUNT_MINOR, MAX_ID_LENGTH

_CARD_FIELD = re.compile(r"cardnumber|pan|cv[vc]2?|securitycode")
_MONEY_FIELD = re.compile(r"amount|currency|coin|^sum$|^total$")


def _number_as_text(value: Any) -> Any:
    return str(value) if type(value) is int else value.strip() if type(value) is str else value


def _printable(text: str) -> str:
    if not text.isprintable():
        raise ValueError("it has a character that cannot be printed")
    return text


def _not_a_flag(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("it is not a number")
    if isinstance(value, Decimal) and abs(value.adjusted()) > 30:
        raise ValueError("it is out of range")
    return value


def _currency(code: str) -> str:
    try:
        exponent_of(code.upper())
    except UnusableError as error:
        raise ValueError(str(error)) from None
    return code.upper()


def _none_if_blank(value: Any) -> Any:
    return None if isinstance(value, str) and not value.strip() else value


BlankIsNone = BeforeValidator(_none_if_blank)
"""For what a form leaves empty. Never for a field whose default moves money."""
_TEXT = BeforeValidator(_number_as_text), AfterValidator(_printable)
Name = Annotated[str, Field(min_length=1, max_length=MAX_ID_LENGTH), *_TEXT]
Text = Annotated[str, Field(min_length=1, max_length=500), *_TEXT]
Currency = Annotated[Name, AfterValidator(_currency)]
Number = Annotated[int, Field(gt=0, le=MAX_AMOUNT_MINOR), BeforeValidator(_not_a_flag)]
Major = Annotated[Any, Field(json_schema_extra={"type": ["number", "string"]})]
"""An amount in major units. `to_minor` reads it, once the currency is known."""
After = Annotated[str | None, Query(max_length=1000, description="`next` of the last page.")]
Before = Annotated[int | None, Query(gt=0, lt=2**63, description="Where the last page ended.")]
Limit = Annotated[int, Query(gt=0, le=1000)]
IdempotencyKey = Annotated[
    Name, Header(description="A repeat gets the first answer. Another request with it gets 409.")
]


class Body(BaseModel):
    """The case and underscores of keys and of choices do not matter.

    A field whose name ends in `_minor` refuses decimals. Harmless unknown keys are ignored, and
    the answer lists them.
    """

    @field_validator("*", mode="before")
    @classmethod
    def _read_as_typed(cls, given: Any, info: ValidationInfo) -> Any:
        name = info.field_name or ""
        try:
            return _as_typed(name, cls.model_fields[name].annotation, given)
        except UnusableError as error:
            raise ValueError(str(error)) from None

    @model_validator(mode="before")
    @classmethod
    def _match_keys(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        names = {plain(name): field.alias or name for name, field in cls.model_fields.items()}
        matched: dict[str, Any] = {}
        for key, value in given.items():
            if any(_CARD_FIELD.fullmatch(plain(name)) for name in (key, *_keys_in(value))):
                raise ValueError("card numbers and security codes are never accepted")
            name = names.get(plain(key))
            if name is None and _MONEY_FIELD.search(plain(key)):
                # Ignored, it would let a default take its place: the whole sum, or shekels.
                raise ValueError(f"{key[:40]!r} is not one of: {', '.join(names.values())}")
            if name and matched.setdefault(name, value) != value:
                raise ValueError(f"{name} is given twice, with different values")
        return matched


class ExactResponse(JSONResponse):
    """A Decimal becomes a number with the same digits."""

    def render(self, content: Any) -> bytes:
        return exact_json(content)


class BoundedRoute(APIRoute):
    lists_what_it_ignores = True

    def admit(self, request: Request) -> None:
        """Runs before the body is read."""

    @cached_property
    def _reads(self) -> Reads:
        return Reads(self.dependant, Body)

    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        handle, reads = super().get_route_handler(), self._reads

        async def bounded(request: Request) -> Response:
            self.admit(request)
            parsed = _ParsedRequest(request, await read_body(request) or b"{}", reads)
            if self.lists_what_it_ignores:
                reads.note_ignored(request, await parsed.json())
            return telling(request, await handle(parsed))

        return bounded


class GuardedRoute(BoundedRoute):
    def admit(self, request: Request) -> None:
        check_token(request)


class _ParsedRequest(Request):
    def __init__(self, request: Request, body: bytes, reads: Reads) -> None:
        # Whatever the sender called it: `curl -d` says that it is a form.
        headers = [pair for pair in request.scope["headers"] if pair[0] != b"content-type"]
        headers.append((b"content-type", b"application/json"))
        path = dict(_parameters(request.path_params.items(), reads.path))
        query = urlencode(_parameters(request.query_params.multi_items(), reads.query)).encode()
        changed = {"headers": headers, "path_params": path, "query_string": query}
        super().__init__({**request.scope, **changed})
        self._body, self._json = body, read_json(body)


async def read_body(request: Request) -> bytes:
    body = bytearray()
    async for chunk in request.stream():
        body += chunk
        if len(body) > MAX_BODY_BYTES:
            raise HTTPException(413, "the body is over 1 MiB")
    return bytes(body)


def guarded_router(tag: str, prefix: str = "") -> APIRouter:
    """Its routes need the bearer token, and read their bodies as `Body` does."""
    return APIRouter(
        prefix=prefix,
        tags=[tag],
        route_class=GuardedRoute,
        dependencies=[DOCUMENTED],
        responses=answers({}, 400, 401, 413, 503),
    )


def answer(remembered: Remembered, content: object = None, status: int = 200) -> Response:
    """`content` replaces the remembered result, where a repeat should see how far it has got."""
    headers = {"Idempotency-Hit": "true"} if remembered.is_repeat else None
    if remembered.refusal:
        return ExactResponse({"error": remembered.refusal}, 422, headers)
    return ExactResponse(remembered.value if content is None else content, status, headers)


def _keys_in(value: Any) -> list[str]:
    return list(value) if isinstance(value, dict) else []


def _as_typed(name: str, annotation: Any, given: Any) -> Any:
    if name.endswith(("_minor", "Minor")):
        several = given.values() if isinstance(given, dict) else given
        for amount in several if isinstance(given, dict | list) else [given]:
            check_whole_minor(amount)
    return as_listed(annotation, given)


def _parameters(
    given: Iterable[tuple[str, Any]], known: Mapping[str, FieldInfo]
) -> list[tuple[str, Any]]:
    read = []
    for name, value in given:
        try:
            read.append(
                (name, _as_typed(name, known[name].annotation, value) if name in known else value)
            )
        except UnusableError as error:
            raise UnusableError(f"{name}: {error}") from None
    return read
