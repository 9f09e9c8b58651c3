"""The API's routes, and how errors become answers."""

from importlib.metadata import version

from fastapi import FastAPI, Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from starlette.exceptions import HTTPException

from api import (
    billing,
    carts,
    checkout,
    moola_checkout,
    operating,
    orders,
    payments,
    registry,
    tcn,
    vending,
    wallets,
)
from api.console import actions, guard, pages
from paystream.checkout.clients import is_on as has_checkout
from paystream.errors import (
    BusyError,
    NotFoundError,
    OperatorError,
    PaystreamError,
    RefusedError,
    UnusableError,
)
from paystream.providers.cardcom import client as cardcom
from paystream.services import Services

_STATUS_BY_ERROR = (
    (NotFoundError, 404),
    (RefusedError, 422),
    (BusyError, 429),
    (OperatorError, 409),
    (UnusableError, 400),
)


def create_app(services: Services) -> FastAPI:
    app = FastAPI(title="Paystream", version=version("paystream"), redoc_url=None)
    app.state.services = services
    _ = services.shop_gateways, services.vending  # half of a provider's settings stops start-up
    for module in (tcn, carts, wallets, payments, orders, checkout, vending, operating, registry):
        app.include_router(module.router)
    for module in (guard, pages, actions):
        app.include_router(module.router)
    if services.settings.has_any("CARDCOM_"):
        services.settings.require(*cardcom.SETTINGS, "PAYSTREAM_ENCRYPTION_KEYS")
        app.include_router(billing.router)
        app.include_router(billing.public)
    if has_checkout(services.settings):
        services.settings.require("FLUID_CALLBACK_TOKEN", "PAYSTREAM_PUBLIC_URL")
        _ = services.checkout_clients
        app.include_router(moola_checkout.router)

    @app.exception_handler(RequestValidationError)
    async def invalid(_request: Request, error: RequestValidationError) -> JSONResponse:
        # Without the values, which FastAPI would echo.
        problems = (
            f"{'.'.join(map(str, it['loc'][1:] or it['loc']))}: "
            + it["msg"].removeprefix("Value error, ")
            for it in error.errors()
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
