"""Card registration and billing, at the paths and in the shapes that existing callers use."""

from datetime import datetime
from decimal import Decimal
from html import escape
from typing import Annotated, Any, Literal, TypedDict

from fastapi import APIRouter, Path, Query, Request, Response
from fastapi.responses import PlainTextResponse
from pydantic import ConfigDict, Field
from pydantic.alias_generators import to_camel

from api.auth import AppServices
from api.bodies import (
    Before,
    BlankIsNone,
    Body,
    ExactResponse,
    IdempotencyKey,
    Limit,
    Major,
    Name,
    Number,
    Text,
    answer,
    guarded_router,
)
from api.openapi import OF_AN_ACTION, answers
from paystream.billing import cards, charges, registration, story
from paystream.billing.rules import FLOW, Card, Charge
from paystream.billing.wiring import CARDCOM
from paystream.db.database import Session
from paystream.errors import UnusableError
from paystream.idempotency import once
from paystream.money import to_major, to_minor
from paystream.providers.cardcom import client as cardcom
from paystream.providers.cardcom.replies import coin_of, currency_of
from paystream.services import Services
from paystream.setting_types import shaped
from paystream.waiting import poll

router = guarded_router("billing")
public = APIRouter(include_in_schema=False)

Url = Annotated[Text, shaped(r"(?i)https?://\S+", "an http:// or https:// address with no spaces")]
TokenId = Annotated[int, Path(gt=0, lt=2**63)]
UserFilter = Annotated[Name | None, Query(alias="userId")]


class _CamelBody(Body):
    model_config = ConfigDict(alias_generator=to_camel)


class _Amount(_CamelBody):
    user_id: Name
    amount: Major
    coin_id: Number | None = None

    def money(self) -> tuple[int, str]:
        currency = currency_of(self.coin_id or 1)
        if amount_minor := to_minor(self.amount, currency):
            return amount_minor, currency
        raise UnusableError("the amount must be above zero")


class NewPage(_Amount):
    success_redirect_url: Annotated[Url | None, BlankIsNone] = None
    error_redirect_url: Annotated[Url | None, BlankIsNone] = None
    metadata: Annotated[dict[Name, Text], Field(max_length=50)] | None = None


class ManualCharge(_Amount):
    token_id: Number | None = None
    wallet_id: Name | None = Field(None, description="A wallet to credit with the amount.")


class MonthlyAmount(_CamelBody):
    monthly_amount: Major


class CardPage(TypedDict):
    """`payload` is what Cardcom was sent, less its secrets."""

    paymentPageUrl: str
    iframeHtml: str
    payload: dict[str, Any]


class Token(TypedDict):
    id: int
    userId: str
    isActive: bool
    monthlyAmount: Decimal | None
    coinId: int
    createdAt: datetime


class BilledCharge(TypedDict):
    id: int
    userId: str
    tokenId: int
    period: str | None
    orderId: str
    amount: Decimal
    coinId: int
    status: Literal["pending", "held", "succeeded", "declined", "cancelled"]
    succeeded: bool
    responseCode: int | None
    description: str | None
    approveNumber: str | None
    internalDealNumber: str | None
    attemptedAt: datetime


class ChargeResult(BilledCharge):
    """`raw` is always null: Cardcom's reply is not kept."""

    dealResponse: int | None
    raw: None


@router.post("/api/payments/init", responses=answers({200: CardPage}, 422))
async def open_card_page(body: NewPage, services: AppServices) -> Response:
    """Open Cardcom's hosted page, on which the user saves a card. `amount` is the monthly one."""
    wanted = registration.PageRequest(
        body.user_id,
        *body.money(),
        body.success_redirect_url,
        body.error_redirect_url,
        body.metadata or {},
    )
    url, payload = await registration.open_page(
        services.settings, services.database, services.planners[FLOW], services.get(CARDCOM), wanted
    )
    frame = f'<iframe src="{escape(url)}" width="100%" height="700" frameborder="0"></iframe>'
    return ExactResponse(CardPage(paymentPageUrl=url, iframeHtml=frame, payload=payload))


@public.get(registration.LANDING_PATH)
async def landing_page() -> PlainTextResponse:
    """The browser's return proves nothing, so this says nothing of the result."""
    return PlainTextResponse("Thank you. You can close this page.")


@router.post(
    "/api/billing/charge", responses=answers({200: ChargeResult, 202: ChargeResult}, *OF_AN_ACTION)
)
async def charge_now(
    body: ManualCharge, idempotency_key: IdempotencyKey, services: AppServices
) -> Response:
    """200 with Cardcom's verdict, a decline included. 202 while there is none: repeat the call."""
    money = body.money()

    async def plan(session: Session) -> str:
        planner = services.planners[FLOW]
        return await charges.plan_manual_charge(
            session, planner, idempotency_key, body.user_id, *money, body.token_id, body.wallet_id
        )

    request = "charge", body.user_id, money, body.token_id, body.wallet_id
    remembered = await once(services.database, idempotency_key, request, plan)
    if remembered.refusal:
        return answer(remembered)

    async def read() -> Charge:
        async with services.database.session() as session:
            return await charges.charge_by_key(session, remembered.value)

    patience = services.settings.paystream_api_wait_seconds
    charge = await poll(read, lambda found: found.status != "pending", patience)
    billed = _charge_json(charge)
    shown: ChargeResult = {**billed, "dealResponse": billed["responseCode"], "raw": None}
    return answer(remembered, shown, 202 if charge.status in ("pending", "held") else 200)


@router.get("/api/billing/tokens", responses=answers({200: list[Token]}))
async def list_tokens(
    request: Request,
    services: AppServices,
    user_id: UserFilter = None,
    before: Before = None,
    limit: Limit = 200,
) -> Response:
    """Newest first. The `Link` header names the next page."""
    async with services.database.session() as session:
        found = await story.list_cards(session, user_id, before, limit)
    return _page(request, [_card_json(card) for card in found], limit)


@router.get("/api/billing/billing-history", responses=answers({200: list[BilledCharge]}))
async def billing_history(
    request: Request,
    services: AppServices,
    user_id: UserFilter = None,
    before: Before = None,
    limit: Limit = 200,
) -> Response:
    """Newest first. The `Link` header names the next page."""
    async with services.database.session() as session:
        found = await story.list_charges(session, user_id, before, limit)
    return _page(request, [_charge_json(charge) for charge in found], limit)


@router.patch("/api/billing/tokens/{token_id}/monthly-amount", responses=answers({200: Token}, 404))
async def set_monthly_amount(
    token_id: TokenId, body: MonthlyAmount, services: AppServices
) -> Response:
    """The amount that applies when FUNDER names none. Null clears it."""
    async with services.database.session() as session:
        currency = (await cards.card_by_id(session, token_id)).currency
        amount = None if body.monthly_amount is None else to_minor(body.monthly_amount, currency)
        return ExactResponse(_card_json(await cards.set_monthly_amount(session, token_id, amount)))


@router.delete("/api/billing/tokens/{token_id}", responses=answers({200: Token}, 404, 409))
async def deactivate_token(token_id: TokenId, services: AppServices) -> Response:
    """Never charge this card again. Its charges that have not gone out are cancelled."""
    card = await services.database.atomically(
        lambda session: charges.deactivate_card(session, services.planners[FLOW], token_id)
    )
    return ExactResponse(_card_json(card))


def _page(request: Request, rows: list[Token] | list[BilledCharge], limit: int) -> Response:
    response = ExactResponse(rows)
    if len(rows) == limit:
        following = request.url.include_query_params(before=rows[-1]["id"])
        response.headers["Link"] = f'<{following.path}?{following.query}>; rel="next"'
    return response


def _card_json(card: Card) -> Token:
    amount = card.monthly_minor
    return {
        "id": card.id,
        "userId": card.user_id,
        "isActive": card.is_active,
        "monthlyAmount": None if amount is None else to_major(amount, card.currency),
        "coinId": coin_of(card.currency),
        "createdAt": card.created_at,
    }


def _charge_json(charge: Charge) -> BilledCharge:
    return {
        "id": charge.id,
        "userId": charge.user_id,
        "tokenId": charge.card_id,
        "period": charge.period,
        "orderId": charge.order_id,
        "amount": to_major(charge.amount_minor, charge.currency),
        "coinId": coin_of(charge.currency),
        "status": charge.status,
        "succeeded": charge.status == "succeeded",
        # A held charge has code 0, which a caller would take for success.
        "responseCode": None if charge.status == "held" else charge.response_code,
        "description": charge.description,
        "approveNumber": charge.approval_number,
        "internalDealNumber": charge.deal_number,
        "attemptedAt": charge.created_at,
    }


def routers(services: Services) -> list[APIRouter]:
    if not services.settings.has_any("CARDCOM_"):
        return []
    services.settings.require(*cardcom.SETTINGS, "PAYSTREAM_ENCRYPTION_KEYS")
    return [router, public]
