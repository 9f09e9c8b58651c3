"""What every console route passes through: the sign-in, the CSRF check, and the error page."""

import hmac
import secrets
from collections.abc import Callable, Coroutine
from importlib.resources import files
from typing import Annotated, Any
from urllib.parse import urlencode

from fastapi import APIRouter, Depends, HTTPException, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import RedirectResponse
from fastapi.routing import APIRoute
from starlette.datastructures import MultiDict

from api.auth import AppServices
from api.console import attempts, sessions
from api.console.forms import read_form
from api.console.views import ROOT, render
from paystream.errors import NotFoundError, OperatorError, PaystreamError, UnusableError
from paystream.logs import log
from paystream.moved import moved
from paystream.services import Services

SIGN_IN = f"{ROOT}/sign-in"

_COOKIE = "paystream_console"
_KNOWN = "paystream_known"
_KNOWN_SECONDS = 365 * 86_400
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
            except HTTPException as error:
                response = render(request, "error", error.status_code, message=error.detail)
            except PaystreamError as error:
                response = render(request, "error", _status_of(error), message=str(error))
            if request.state.cookie != cookie or _COOKIE not in request.cookies:
                response.set_cookie(
                    _COOKIE,
                    request.state.cookie,
                    path=ROOT,
                    secure=_is_secure(request),
                    httponly=True,
                )
            response.headers.update(_HEADERS)
            return response

        return guarded

    async def refusal(self, request: Request) -> Response | None:
        if request.method != "POST":
            return None
        # Only somebody who is signed in can have a file read.
        form, request.state.upload = await read_form(request, request.state.visitor is not None)
        request.state.form = form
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
    return RedirectResponse(way_back(form), 303)


def way_back(form: MultiDict) -> str:
    back = form.get("back", "")
    is_ours = (
        back.startswith((f"{ROOT}/", f"{ROOT}?"))
        and back.isprintable()
        and ".." not in back.partition("?")[0]
    )
    return back if is_ours else ROOT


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
    settings, token = services.settings, None
    is_known = attempts.is_known(request.cookies.get(_KNOWN), sessions.secret_of(settings, name))
    browser = request.cookies[_KNOWN] if is_known else None
    counters = attempts.counters_of(name, attempts.source_of(request), browser)
    async with services.database.transaction() as session:
        if not (wait := await attempts.seconds_to_wait(session, counters)):
            token = await sessions.sign_in(session, settings, name, secret)
            if token is None:
                await attempts.count_failure(session, counters)
    if token is None:
        log.warning("console sign-in refused", was_limited=bool(wait))
        has_users, back = settings.paystream_console_users is not None, form.get("back", ROOT)
        status = 429 if wait else 401
        refusal = render(request, "sign_in", status, back=back, has_users=has_users, wait=wait)
        refusal.headers.update({"Retry-After": str(wait)} if wait else {})
        return refusal
    request.state.cookie = token
    response = go_back(form)
    mark, is_secure = browser or attempts.new_mark(secret), _is_secure(request)
    response.set_cookie(_KNOWN, mark, _KNOWN_SECONDS, path=SIGN_IN, secure=is_secure, httponly=True)
    return response


def _is_secure(request: Request) -> bool:
    return request.headers.get("x-forwarded-proto", request.url.scheme) == "https"


def _status_of(error: PaystreamError) -> int:
    if isinstance(error, NotFoundError):
        return 404
    return 400 if isinstance(error, OperatorError | UnusableError) else 503


__getattr__ = moved(__name__, "api.console.forms", "MAX_FIELDS")
