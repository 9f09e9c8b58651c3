"""The API's routes, and how errors become answers."""

from importlib.metadata import version

from fastapi import Depends, FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from fastapi_offline import FastAPIOffline
from starlette.exceptions import HTTPException

from api import (
    front_page,
    operating,
    payment_list,
    registry,
)
from api.console import actions, guard, pages, payments
from api.ignored import telling
from api.openapi import complete
from api.paths import keep_escapes, unescape_ids
from paystream.errors import (
    BadTimeError,
    BusyError,
    NotFoundError,
    OperatorError,
    PaystreamError,
    RefusedError,
    UnusableError,
)
from paystream.flows import declared, sections
from paystream.services import Services
from paystream.setting_types import in_plain_words

_STATUS_BY_ERROR = (
    (BadTimeError, 400),
    (NotFoundError, 404),
    (RefusedError, 422),
    (BusyError, 429),
    (OperatorError, 409),
    (UnusableError, 400),
)


def create_app(services: Services) -> FastAPI:
    app = FastAPIOffline(
        title="Paystream",
        version=version("paystream"),
        redoc_url=None,
        static_url="/docs/static",
        swagger_ui_parameters={"validatorUrl": None},
        dependencies=[Depends(unescape_ids)],
    )
    app.add_middleware(keep_escapes)
    app.state.services = services
    for _, routers in declared(services.flows, "routers"):
        for router in routers(services):
            app.include_router(router)
    for module in (operating, payment_list, registry, guard, pages, payments, actions):
        app.include_router(module.router)
    app.include_router(front_page.router)
    complete(app, {key: section.shape for key, section in sections(services.flows).items()})

    @app.exception_handler(RequestValidationError)
    async def invalid(request: Request, error: RequestValidationError) -> Response:
        # Without the values, which FastAPI would echo.
        problems = (
            f"{'.'.join(map(str, problem['loc'][1:] or problem['loc']))}: "
            + in_plain_words(problem)
            for problem in error.errors()
        )
        return telling(request, JSONResponse({"error": "; ".join(problems)}, 400))

    @app.exception_handler(PaystreamError)
    async def ours(request: Request, error: PaystreamError) -> Response:
        status = next((code for kind, code in _STATUS_BY_ERROR if isinstance(error, kind)), 503)
        return telling(request, JSONResponse({"error": str(error)}, status))

    @app.exception_handler(HTTPException)
    async def plain(_request: Request, error: HTTPException) -> JSONResponse:
        return JSONResponse({"error": error.detail}, error.status_code, error.headers)

    @app.exception_handler(registry.NotRegisteredError)
    async def unregistered(_request: Request, error: registry.NotRegisteredError) -> JSONResponse:
        return error.response

    return app
