"""The routes that a buyer's browser calls. They tell a stranger nothing about an order."""

import hmac
from typing import Annotated, NotRequired, Required, TypedDict

from fastapi import APIRouter, Header, Request, Response
from fastapi.responses import PlainTextResponse
from msgspec.structs import replace
from pydantic import Field

from api import orders
from api.auth import AppServices, check_token, has_token
from api.bodies import (
    BlankIsNone,
    Body,
    BoundedRoute,
    Currency,
    ExactResponse,
    Name,
    Number,
    answer,
)
from api.openapi import OF_AN_ACTION, answers
from api.orders import Phone
from paystream.db.database import Session, as_json
from paystream.errors import NotFoundError, UnusableError
from paystream.idempotency import once
from paystream.logs import log
from paystream.orders import actions, collecting, store
from paystream.orders.model import Order
from paystream.orders.recording import Cause
from paystream.orders.states import OrderStatus, Payment, Status
from paystream.services import Services
from paystream.shop.gateway import ROUTES, ShopGateway
from paystream.views import as_row
from paystream.waiting import poll

router = APIRouter(
    tags=["checkout"], route_class=BoundedRoute, responses=answers({}, 400, 413, 503)
)

_ASK_FIRST_SECONDS = 5


class _ForOrder(Body):
    order_id: Name
    order_token: Name | None = Field(None, description="From the answer that created the order.")


class Init(_ForOrder):
    phone: Annotated[Phone | None, BlankIsNone] = None


class Confirm(_ForOrder):
    paypal_order_id: Name | None = None
    attempt_ref: Name | None = Field(None, description="The same, for any other gateway.")
    amount_minor: Number | None = Field(None, description="Staff: what was collected.")
    currency: Currency | None = None
    collector: Name | None = None
    refused: bool = Field(False, description="Staff: the delivery was refused.")


class Started(TypedDict):
    """With the gateway's next step for the browser. An added gateway may have other keys."""

    success: bool
    payment_id: str
    status: Status
    redirect_url: NotRequired[str]
    paypal_order_id: NotRequired[str]
    error: NotRequired[str]


class OrderSummary(TypedDict):
    id: str
    status: OrderStatus
    total_minor: int
    currency: str


class Collected(TypedDict, total=False):
    """`restart` says that the buyer can mend the `cause` in the same attempt."""

    success: Required[bool]
    status: Status
    order: OrderSummary
    pending: bool
    cause: str
    restart: bool


@router.post(
    ROUTES + "/{provider}/init",
    responses=answers({200: Started, 202: Started, 402: Started}, *OF_AN_ACTION, 429),
)
async def init(provider: str, body: Init, request: Request, services: AppServices) -> Response:
    """Open an attempt. It needs the order's token, or the bearer token. Repeat it after a 202."""
    gateway = _gateway(services, provider)

    async with services.database.session() as session:
        if not _is_buyer(request, await store.find_order(session, body.order_id), body):
            raise NotFoundError("there is no order with this id and order_token")
    await _ask_first(services, body.order_id)
    started = await services.database.atomically(
        lambda session: actions.start_payment(session, gateway, body.order_id, body.phone)
    )

    async def read() -> Payment:
        async with services.database.session() as session:
            return await store.find_payment(session, gateway.name, id=started.id) or started

    patience = services.settings.paystream_api_wait_seconds
    payment = await poll(read, lambda found: found.next_step is not None, patience)
    step = payment.next_step
    status = 202 if step is None else 402 if "error" in step else 200
    shown = {"success": status == 200, "payment_id": payment.id, "status": payment.status}
    return ExactResponse(shown | (step or {}), status)


@router.post(
    ROUTES + "/{provider}/confirm",
    responses=answers({200: Collected, 202: Collected}, 401, *OF_AN_ACTION, 429),
)
async def confirm(
    provider: str,
    body: Confirm,
    request: Request,
    services: AppServices,
    idempotency_key: Annotated[Name | None, Header()] = None,
) -> Response:
    """The browser supplies an id, and only the gateway's own answer counts."""
    gateway = _gateway(services, provider)
    if gateway.confirmed_by == "staff":
        check_token(request)
        return await _staff_confirm(services, gateway.name, body, idempotency_key)
    if gateway.confirmed_by is None:
        raise NotFoundError(f"{gateway.name} has no confirm")
    if not (reference := body.paypal_order_id or body.attempt_ref):
        raise UnusableError("paypal_order_id is missing")

    async def ask(session: Session) -> str | None:
        order = await store.find_order(session, body.order_id, lock=True)
        if order is None:
            return None
        is_buyer = _is_buyer(request, order, body)
        return await actions.ask_to_confirm(
            session, order, gateway.name, reference, is_buyer=is_buyer
        )

    await _ask_first(services, body.order_id, but=gateway.name)
    key = await services.database.atomically(ask)
    patience = services.settings.paystream_api_wait_seconds
    if not await _are_answered(services, [key] if key else [], patience):
        return ExactResponse({"success": False, "pending": True}, 202)
    async with services.database.session() as session:
        payment = await store.find_payment(session, gateway.name, attempt_ref=reference)
        if payment is None or payment.order_id != body.order_id:
            return ExactResponse({"success": False})
        if paid := payment if payment.is_verified else await _paying_capture(session, payment):
            return ExactResponse(await _summary(session, paid))
        if payment.cause == collecting.UNDER_WAY:  # which may have ended since
            order = await store.order_by_id(session, payment.order_id)
            payment = replace(payment, cause=await collecting.obstacle(session, order, payment))
    return _not_paid(gateway, payment)


async def _ask_first(services: Services, order_id: str, but: str | None = None) -> None:
    gateways = services.shop_gateways.values()
    askable = [
        gateway.name
        for gateway in gateways
        if gateway.confirmed_by != "staff" and gateway.name != but
    ]

    async def ask(session: Session) -> list[str]:
        if await store.find_order(session, order_id) is None:
            return []
        return await actions.ask_about_open_attempts(session, askable, order_id)

    patience = min(services.settings.paystream_api_wait_seconds, _ASK_FIRST_SECONDS)
    await _are_answered(services, await services.database.atomically(ask), patience)


def _not_paid(gateway: ShopGateway, payment: Payment) -> Response:
    shown: Collected = {"success": False, "status": payment.status}
    if payment.cause:
        shown["cause"] = payment.cause
    if payment.is_collecting or payment.cause == collecting.UNDER_WAY:
        return ExactResponse(shown | {"pending": True}, 202)
    return ExactResponse(shown | {"restart": payment.cause in gateway.restarts_after})


async def _are_answered(services: Services, keys: list[str], patience: float) -> bool:
    async def read() -> bool:
        async with services.database.session() as session:
            sql = "SELECT true FROM effects WHERE key = ANY(%(keys)s) AND due_at IS NOT NULL"
            return not await session.value(sql, keys=keys)

    return not keys or await poll(read, bool, patience)


@router.get("/success", include_in_schema=False)
@router.get("/failed", include_in_schema=False)
async def landing_page(request: Request, order: str = "", provider: str = "") -> Response:
    """Anyone can type these, so they read nothing and change nothing."""
    page = request.url.path.rpartition("/")[2]
    log.info("landing page", page=page, order=order[:127], provider=provider[:30])
    if page == "failed":
        return PlainTextResponse("The payment was not completed. You can try again from the shop.")
    return PlainTextResponse("Thank you. The shop will confirm your order when the payment clears.")


async def _staff_confirm(
    services: Services, provider: str, body: Confirm, key: str | None
) -> Response:
    money = (body.amount_minor, body.currency) if body.amount_minor and body.currency else None
    if not key or not body.collector or body.refused == bool(money):
        raise UnusableError(
            "give an Idempotency-Key, collector, and either amount_minor and currency, or refused"
        )

    async def work(session: Session) -> Collected:
        cause = Cause("confirm", key, as_json({"collector": body.collector, "collected": money}))
        payment = await actions.report_collection(session, provider, body.order_id, money, cause)
        return await _summary(session, payment)

    return answer(await once(services.database, key, ("collection", body.order_id, money), work))


async def _paying_capture(session: Session, attempt: Payment) -> Payment | None:
    """A payment that the gateway reported without naming its attempt."""
    payments = await store.payments_of(session, attempt.order_id)
    unnamed = (
        payment
        for payment in payments
        if payment.provider == attempt.provider and not payment.attempt_ref
    )
    return next((payment for payment in unnamed if payment.is_verified), None)


async def _summary(session: Session, payment: Payment) -> Collected:
    order = await store.order_by_id(session, payment.order_id)
    is_good = payment.status in ("completed", "processing") and not payment.hold
    return {
        "success": payment.is_verified and is_good,
        "status": payment.status,
        "order": as_row(OrderSummary, order),
    }


def _gateway(services: Services, provider: str) -> ShopGateway:
    if gateway := services.shop_gateways.get(provider.lower()):
        return gateway
    raise NotFoundError("there is no such provider")


def _is_buyer(request: Request, order: Order | None, body: _ForOrder) -> bool:
    given = (body.order_token or "").encode()
    return order is not None and (
        has_token(request) or hmac.compare_digest(order.token.encode(), given)
    )


def routers(services: Services) -> list[APIRouter]:
    _ = services.shop_gateways  # half of a gateway's settings stops start-up
    return [orders.router, router]
