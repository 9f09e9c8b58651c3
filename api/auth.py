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


def check_token(request: Request) -> None:
    token = request.app.state.services.settings.paystream_api_token
    scheme, _, given = request.headers.get("authorization", "").partition(" ")
    if not (
        token
        and scheme.lower() == "bearer"
        and hmac.compare_digest(token.get_secret_value().encode(), given.strip().encode())
    ):
        raise HTTPException(
            401, "send Authorization: Bearer $PAYSTREAM_API_TOKEN", {"WWW-Authenticate": "Bearer"}
        )
