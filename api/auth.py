"""The bearer token that guards every operator route."""

import hmac
from typing import Annotated

from fastapi import Depends, HTTPException, Request
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer

from paystream.services import Services

_BEARER = HTTPBearer(auto_error=False, description="The value of PAYSTREAM_API_TOKEN.")


async def _services(request: Request) -> Services:
    services: Services = request.app.state.services
    return services


AppServices = Annotated[Services, Depends(_services)]


async def require_token(
    services: AppServices,
    credentials: Annotated[HTTPAuthorizationCredentials | None, Depends(_BEARER)],
) -> None:
    token = services.settings.paystream_api_token
    given = credentials.credentials.encode() if credentials else b""
    if token is None or not hmac.compare_digest(token.get_secret_value().encode(), given):
        raise HTTPException(
            401, "send Authorization: Bearer $PAYSTREAM_API_TOKEN", {"WWW-Authenticate": "Bearer"}
        )
