"""The API's routes, and how errors become answers."""

from importlib.metadata import version

from fastapi import APIRouter, Depends, FastAPI, Request
from fastapi.responses import JSONResponse
from starlette.exceptions import HTTPException

from api import carts, registry
from api.auth import require_token
from paystream.errors import NotFoundError, OperatorError, PaystreamError, UnusableError
from paystream.services import Services

_STATUS_BY_ERROR = ((NotFoundError, 404), (OperatorError, 409), (UnusableError, 400))


def create_app(services: Services) -> FastAPI:
    # FastAPI's documentation pages load their scripts from other hosts, so only the spec is served.
    app = FastAPI(title="Paystream", version=version("paystream"), docs_url=None, redoc_url=None)
    app.state.services = services

    guarded = APIRouter(dependencies=[Depends(require_token)])
    guarded.include_router(carts.router)
    app.include_router(guarded)
    app.include_router(registry.router)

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
