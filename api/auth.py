"""The bearer token that guards every operator route."""

import hmac
from typing import Annotated

from fastapi import Depends, HTTPException, Request
from fastapi.security import HTTPBearer

from paystream.services import Services

DOCUMENTED = Depends(HTTPBearer(auto_error=False, description="The value of PAYSTREAM_API_TOKEN."))
"""Only tells OpenAPI. `check_token` does the checking."""


async def _services(request: Request) -> Services:
    services: Services = request.app.state.services
    return services


AppServices = Annotated[Services, Depends(_services)]


def has_token(request: Request) -> bool:
    token = request.app.state.services.settings.paystream_api_token
    scheme, _, given = request.headers.get("authorization", "").partition(" ")
    if token is None or scheme.lower() != "bearer":
        return False
    return hmac.compare_digest(token.get_secret_value().encode(), given.strip().encode())


def check_token(request: Request) -> None:
    if not has_token(request):
        raise HTTPException(
            401, "send Authorization: Bearer $PAYSTREAM_API_TOKEN", {"WWW-Authenticate": "Bearer"}
        )
