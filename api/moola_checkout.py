"""Fluid's callback, and the buyer's return from Moola."""

import asyncio
import time
from typing import NotRequired, TypedDict

from fastapi import APIRouter, HTTPException, Request, Response
from fastapi.responses import HTMLResponse, RedirectResponse

from api.auth import AppServices
from api.bodies import read_body
from api.openapi import answers
from paystream.checkout.callback import read_callback
from paystream.checkout.flow import CHECKOUT
from paystream.checkout.requests import cancel_url
from paystream.checkout.start import CheckoutStarter
from paystream.checkout.store import ask_about_a_stray, look_at
from paystream.checkout.wiring import CHECKOUT_CLIENTS
from paystream.errors import PaystreamError, RefusedError, SignatureError, UnusableError, describe
from paystream.logs import log
from paystream.providers import fluid
from paystream.services import Services
from paystream.settings import Settings
from paystream.webhooks.source import Delivery, form_fields, is_one_of

router = APIRouter(tags=["moola checkout"])

_ANSWER_SECONDS = 18  # Fluid waits for 20
_TRY_AGAIN = "We could not start the payment. Please try again in a moment."
_UNCACHED = {"Cache-Control": "no-store", "Referrer-Policy": "no-referrer"}
_PAGE = """<!doctype html><html lang="en"><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">{refresh}<title>{title}</title>
<body style="font: 1.1rem/1.5 system-ui; max-width: 30rem; margin: 20vh auto; padding: 0 1rem">
<h1>{title}</h1><p>{text}</p></body></html>"""
_CLOSING = "You can close this page: once it is confirmed, your order is completed all the same."
_PAGES = {
    "unpaid": ("Confirming your payment", f"This usually takes a few seconds. {_CLOSING}", 2),
    "under_review": ("Your payment is being reviewed", _CLOSING, 15),
    "completing": ("Completing your order", "It is paid. You can wait, or close this page.", 1),
    "complete": ("Thank you", "Your order is complete.", None),
    "absent": ("Unknown order", "There is no checkout at this address.", None),
}


class Redirect(TypedDict):
    redirect_url: str | None
    error_message: NotRequired[str]


@router.post("/get_redirect_url", response_model=None, responses=answers({200: Redirect}, 401, 413))
async def get_redirect_url(request: Request, services: AppServices) -> Redirect:
    """Fluid's callback, which it signs. It answers with the address of Moola's page."""
    body = await _authentic_body(request, services.settings)
    starter = CheckoutStarter(services.settings, services.database, services.get(CHECKOUT_CLIENTS))
    try:
        async with asyncio.timeout(
            min(_ANSWER_SECONDS, services.settings.paystream_api_wait_seconds)
        ):
            # With no error_message: a null one fails Fluid's validation.
            return {"redirect_url": await starter.redirect_url(read_callback(body))}
    except (RefusedError, UnusableError) as error:
        return {"redirect_url": None, "error_message": str(error) or _TRY_AGAIN}
    except (PaystreamError, TimeoutError) as error:
        log.warning("checkout not started", error=describe(error))
        return {"redirect_url": None, "error_message": _TRY_AGAIN}


@router.get("/checkout/success/{cart_token:id}/payment_account/{account}", include_in_schema=False)
async def buyer_returns(
    cart_token: str, account: str, request: Request, services: AppServices
) -> Response:
    """Anyone can type this address, so it moves nothing. Moola's webhook makes the order."""
    # Moola sometimes glues the status to the path with an ampersand.
    said = form_fields(account.partition("&")[2].encode()) | dict(request.query_params)
    if said.get("status", "").upper() != "SUCCESS":
        back = cancel_url(services.settings.text("FLUID_CHECKOUT_URL"), cart_token)
        return RedirectResponse(back, 302, _UNCACHED)
    try:
        async with services.database.transaction() as session:
            found = await look_at(session, cart_token)
            if found is None and await ask_about_a_stray(session, cart_token):
                return _page("under_review", 200)
    except PaystreamError:
        return _page("unpaid", 503)
    if found is None:
        return _page("absent", 404)
    checkout, progress = found
    if checkout.confirmation_url:
        return RedirectResponse(checkout.confirmation_url, 302, _UNCACHED)
    return _page(progress.stage, 200)


async def _authentic_body(request: Request, settings: Settings) -> bytes:
    headers = dict(request.scope["headers"])
    given = headers.get(b"x-fluid-callback-token", b"").strip()
    if not is_one_of(settings.secrets("FLUID_CALLBACK_TOKEN"), given):
        raise HTTPException(401, "X-Fluid-Callback-Token is not the registered token")
    delivery = Delivery("", await read_body(request), time.time_ns() // 1000)
    try:
        fluid.verify([given], headers, delivery, settings.fluid_timestamp_tolerance_seconds)
    except SignatureError as error:
        raise HTTPException(401, str(error)) from None
    return delivery.body


def _page(name: str, status: int) -> Response:
    title, text, seconds = _PAGES[name]
    refresh = f'<meta http-equiv="refresh" content="{seconds}">' if seconds else ""
    return HTMLResponse(_PAGE.format(title=title, text=text, refresh=refresh), status, _UNCACHED)


def routers(services: Services) -> list[APIRouter]:
    if not CHECKOUT.is_on(services.settings):
        return []
    services.settings.require("FLUID_CALLBACK_TOKEN", "PAYSTREAM_PUBLIC_URL")
    services.get(CHECKOUT_CLIENTS)  # and their settings
    return [router]
