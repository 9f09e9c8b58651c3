"""The API's routes, and how errors become answers."""

from importlib.metadata import version

from fastapi import FastAPI, Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from starlette.exceptions import HTTPException

from api import (
    operating,
    payment_list,
    registry,
)
from api.console import actions, guard, pages, payments
from api.openapi import complete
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

_STATUS_BY_ERROR = (
    (BadTimeError, 400),
    (NotFoundError, 404),
    (RefusedError, 422),
    (BusyError, 429),
    (OperatorError, 409),
    (UnusableError, 400),
)


def create_app(services: Services) -> FastAPI:
    app = FastAPI(title="Paystream", version=version("paystream"), redoc_url=None)
    app.state.services = services
    for _, routers in declared(services.flows, "routers"):
        for router in routers(services):
            app.include_router(router)
    for module in (operating, payment_list, registry, guard, pages, payments, actions):
        app.include_router(module.router)
    complete(app, {key: section.shape for key, section in sections(services.flows).items()})

    @app.exception_handler(RequestValidationError)
    async def invalid(_request: Request, error: RequestValidationError) -> JSONResponse:
        # Without the values, which FastAPI would echo.
        problems = (
            f"{'.'.join(map(str, problem['loc'][1:] or problem['loc']))}: "
            + problem["msg"].removeprefix("Value error, ")
            for problem in error.errors()
        )
        return JSONResponse({"error": "; ".join(problems)}, 400)

    @app.exception_handler(PaystreamError)
    async def ours(_request: Request, error: PaystreamError) -> JSONResponse:
        status = next((code for kind, code in _STATUS_BY_ERROR if isinstance(error, kind)), 503)
        return JSONResponse({"error": str(error)}, status)

    @app.exception_handler(HTTPException)
    async def plain(_request: Request, error: HTTPException) -> JSONResponse:
        return JSONResponse({"error": error.detail}, error.status_code, error.headers)

    @app.exception_handler(registry.NotRegisteredError)
    async def unregistered(_request: Request, error: registry.NotRegisteredError) -> JSONResponse:
        return error.response

    return app
