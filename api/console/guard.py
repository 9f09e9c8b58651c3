"""What every console route passes through: the sign-in, the CSRF check, and the error page."""

import hmac
import secrets
from collections.abc import Callable, Coroutine
from importlib.resources import files
from typing import Annotated, Any
from urllib.parse import parse_qsl, urlencode

from fastapi import APIRouter, Depends, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import RedirectResponse
from fastapi.routing import APIRoute
from starlette.datastructures import MultiDict

from api.auth import AppServices
from api.bodies import read_body
from api.console import sessions
from api.console.views import ROOT, render
from paystream.errors import NotFoundError, OperatorError, PaystreamError, UnusableError
from paystream.logs import log
from paystream.services import Services

SIGN_IN = f"{ROOT}/sign-in"
MAX_FIELDS = 1000

_COOKIE = "paystream_console"
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; style-src 'self'; img-src data:; form-action 'self';"
        " frame-ancestors 'none'; base-uri 'none'"
    ),
    "Cache-Control": "no-store",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}

_Handle = Callable[[Request], Coroutine[Any, Any, Response]]


class _OpenRoute(APIRoute):
    def get_route_handler(self) -> _Handle:
        handle = super().get_route_handler()

        async def guarded(request: Request) -> Response:
            # Before the sign-in, the cookie is a random value that only guards that form.
            request.state.cookie = cookie = request.cookies.get(_COOKIE) or secrets.token_urlsafe(
                32
            )
            request.state.visitor = None
            try:
                response = await self.refusal(request) or await handle(request)
            except RequestValidationError:
                response = render(request, "error", 400, message="The address is not valid.")
            except PaystreamError as error:
                response = render(request, "error", _status_of(error), message=str(error))
            if request.state.cookie != cookie or _COOKIE not in request.cookies:
                scheme = request.headers.get("x-forwarded-proto", request.url.scheme)
                response.set_cookie(
                    _COOKIE,
                    request.state.cookie,
                    path=ROOT,
                    secure=scheme == "https",
                    httponly=True,
                )
            response.headers.update(_HEADERS)
            return response

        return guarded

    async def refusal(self, request: Request) -> Response | None:
        if request.method != "POST":
            return None
        try:
            text = (await read_body(request)).decode(errors="replace")
            fields = parse_qsl(text, max_num_fields=MAX_FIELDS)
        except ValueError:
            raise UnusableError(f"the form has over {MAX_FIELDS} fields") from None
        # PostgreSQL takes no NUL.
        request.state.form = form = MultiDict([(k, v.replace("\0", "")) for k, v in fields])
        expected = sessions.form_token(request.state.cookie).encode()
        if hmac.compare_digest(expected, form.get("csrf", "").encode()):
            return None
        return render(request, "error", 403, message="The form is out of date. Load it again.")


class _ClosedRoute(_OpenRoute):
    async def refusal(self, request: Request) -> Response | None:
        services: Services = request.app.state.services
        async with services.database.session() as session:
            visitor = await sessions.visitor_with(session, services.settings, request.state.cookie)
            if visitor and visitor.notice and request.method == "GET":
                await sessions.set_notice(session, visitor, None)
        if visitor is None:
            wanted = f"{request.url.path}?{request.url.query}" if request.method == "GET" else ROOT
            return RedirectResponse(f"{SIGN_IN}?{urlencode({'back': wanted.rstrip('?')})}", 303)
        request.state.visitor = visitor
        return await super().refusal(request)


def closed_router() -> APIRouter:
    return APIRouter(prefix=ROOT, route_class=_ClosedRoute, include_in_schema=False)


async def _form(request: Request) -> MultiDict:
    form: MultiDict = request.state.form
    return form


Form = Annotated[MultiDict, Depends(_form)]
router = APIRouter(prefix=ROOT, route_class=_OpenRoute, include_in_schema=False)


def go_back(form: MultiDict) -> Response:
    back = form.get("back", "")
    is_ours = (
        back.startswith((f"{ROOT}/", f"{ROOT}?"))
        and back.isprintable()
        and ".." not in back.partition("?")[0]
    )
    return RedirectResponse(back if is_ours else ROOT, 303)


@router.get("/console.css")
async def style_sheet() -> Response:
    return Response((files(__package__) / "console.css").read_bytes(), media_type="text/css")


@router.get("/sign-in")
async def sign_in_page(request: Request, services: AppServices, back: str = ROOT) -> Response:
    has_users = services.settings.paystream_console_users is not None
    return render(request, "sign_in", back=back, has_users=has_users)


@router.post("/sign-in")
async def sign_in(request: Request, form: Form, services: AppServices) -> Response:
    name, secret = form.get("name", "").strip()[:200], form.get("secret", "").strip()
    async with services.database.transaction() as session:
        token = await sessions.sign_in(session, services.settings, name, secret)
    if token is None:
        log.warning("console sign-in refused")
        has_users = services.settings.paystream_console_users is not None
        back = form.get("back", ROOT)
        return render(request, "sign_in", 401, back=back, has_users=has_users, was_refused=True)
    request.state.cookie = token
    return go_back(form)


def _status_of(error: PaystreamError) -> int:
    if isinstance(error, NotFoundError):
        return 404
    return 400 if isinstance(error, OperatorError | UnusableError) else 503
