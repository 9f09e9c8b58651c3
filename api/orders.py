"""Orders, refunds, overrides and stock: the routes for the shop's own servers."""

from collections.abc import Callable
from typing import Annotated, Any, Literal

from fastapi import Response
from msgspec.structs import replace
from pydantic import BeforeValidator, Field

from api.auth import AppServices
from api.bodies import (
    BlankIsNone,
    Body,
    Currency,
    ExactResponse,
    IdempotencyKey,
    Name,
    Number,
    Text,
    answer,
    guarded_router,
)
from api.openapi import OF_AN_ACTION, answers
from api.wallets import Part
from paystream.db.database import Session
from paystream.effects.model import Decision
from paystream.errors import UnusableError
from paystream.idempotency import once
from paystream.orders import actions, stock, store
from paystream.orders.model import Item, Order
from paystream.orders.rows import OrderPaymentRow, OrderRefundRow, OrderStory
from paystream.orders.story import order_story, payment_json
from paystream.shop.contact import plain_email, plain_phone
from paystream.waiting import poll

router = guarded_router("orders", "/v1")


def _read_by(read: Callable[[str], str | None], expected: str) -> BeforeValidator:
    def check(given: Any) -> str:
        if type(given) in (str, int) and len(str(given)) < 500 and (found := read(str(given))):
            return found
        raise ValueError(f"expected {expected}")

    return BeforeValidator(check)


OrderId = Annotated[Name, Field(max_length=127)]  # PayPal's custom_id holds no more
Phone = Annotated[Name, _read_by(plain_phone, "a phone number such as +254 712 345678")]
Email = Annotated[Name, _read_by(plain_email, "one e-mail address, such as pat@example.com")]

_REFUND_STATUS = {"done": 200, "failed": 402, "requested": 202, "accepted": 202}


class NewItem(Body):
    sku: Name
    quantity: Annotated[Number, Field(le=10**6)] = 1
    vendor: Name | None = None
    amount_minor: Number | None = Field(None, description="The line's total.")


class Contact(Body):
    email: Annotated[Email | None, BlankIsNone] = None
    phone: Annotated[Phone | None, BlankIsNone] = None
    channel: Annotated[Literal["sms", "whatsapp"] | None, BlankIsNone] = None


class NewOrder(Body):
    id: OrderId
    total_minor: Number
    currency: Currency
    items: list[NewItem] = Field([], max_length=500)
    cart_id: Name | None = None
    contact: Contact | None = None
    wallet_id: Name | None = Field(None, description="A wallet to top up with the total.")


class NewRefund(Part):
    payment_id: Name | None = Field(None, description="Needed only if the order was paid twice.")


class _Decided(Body):
    operator: Name
    reason: Text


class Override(_Decided):
    to: Literal["completed", "refunded"]
    payment_id: Name | None = None
    reversal_returned: bool = Field(False, description="The gateway gave back what it reversed.")


class RefundEnd(_Decided):
    status: Literal["done", "failed"]


class Level(Body):
    on_hand: Annotated[int, Field(ge=0, le=10**12)]


class CreatedOrder(OrderStory):
    order_token: str


@router.post(
    "/orders",
    status_code=201,
    responses=answers({200: CreatedOrder, 201: CreatedOrder}, *OF_AN_ACTION),
)
async def create_order(body: NewOrder, services: AppServices) -> Response:
    """Repeating it is safe. `order_token` is for the buyer's browser."""
    wanted = Order(
        **body.model_dump(exclude={"items", "contact"}),
        items=tuple(Item(**item.model_dump()) for item in body.items),
        contact=(body.contact or Contact()).model_dump(exclude_none=True),
    )

    async def work(session: Session) -> Response:
        known = await store.find_order(session, wanted.id)
        if known is None and wanted.id in (".", ".."):
            raise UnusableError("id: . and .. cannot be ids, because no address can hold them")
        order, is_new = await store.create_order(session, _as_first_typed(wanted, known))
        shown: CreatedOrder = {**await order_story(session, order.id), "order_token": order.token}
        return ExactResponse(shown, 201 if is_new else 200)

    return await services.database.atomically(work)


def _as_first_typed(wanted: Order, known: Order | None) -> Order:
    """An earlier release stored the phone as it was typed, and a repeat must still match it."""
    typed = known and known.contact.get("phone")
    if typed and plain_phone(typed) == wanted.contact.get("phone"):
        return replace(wanted, contact=wanted.contact | {"phone": typed})
    return wanted


@router.get("/orders/{order_id:id}", responses=answers({200: OrderStory}, 404))
async def get_order(order_id: Name, services: AppServices) -> Response:
    async with services.database.session() as session:
        return ExactResponse(await order_story(session, order_id))


@router.post("/orders/{order_id:id}/release", responses=answers({200: OrderStory}, 404))
async def release_stock(order_id: Name, services: AppServices) -> Response:
    """Free what an abandoned order has reserved."""

    async def work(session: Session) -> Response:
        await store.release_reservation(
            session, await store.order_by_id(session, order_id, lock=True)
        )
        return ExactResponse(await order_story(session, order_id))

    return await services.database.atomically(work)


@router.post(
    "/orders/{order_id:id}/refunds",
    responses=answers(dict.fromkeys((200, 202, 402), OrderRefundRow), *OF_AN_ACTION, 429),
)
async def refund_order(
    order_id: Name, body: NewRefund, idempotency_key: IdempotencyKey, services: AppServices
) -> Response:
    """200 when done, 402 when the gateway declines, and 202 until it has said which."""
    details = order_id, body.payment_id, body.amount_minor
    remembered = await once(
        services.database,
        idempotency_key,
        ("order refund", details),
        lambda session: actions.request_refund(session, services.shop_gateways, *details),
    )
    if remembered.refusal:
        return answer(remembered)

    async def read() -> store.RefundRow:
        async with services.database.session() as session:
            refunds = await store.refunds_of(session, remembered.value["payment_id"])
        return next(refund for refund in refunds if refund.id == remembered.value["id"])

    patience = services.settings.paystream_api_wait_seconds
    refund = await poll(read, lambda found: found.status != "requested", patience)
    return answer(remembered, refund, _REFUND_STATUS[refund.status])


@router.post(
    "/orders/{order_id:id}/refunds/{refund_id}/end",
    responses=answers({200: OrderRefundRow}, *OF_AN_ACTION),
)
async def end_refund(
    order_id: Name,
    refund_id: Name,
    body: RefundEnd,
    idempotency_key: IdempotencyKey,
    services: AppServices,
) -> Response:
    """Say what became of a refund that the gateway accepted and then never reported on."""
    details, decision = (
        (order_id, refund_id, body.status == "done"),
        Decision(body.operator, body.reason),
    )
    remembered = await once(
        services.database,
        idempotency_key,
        ("refund end", details),
        lambda session: actions.end_refund(session, *details, decision),
    )
    return answer(remembered)


@router.post(
    "/orders/{order_id:id}/override", responses=answers({200: OrderPaymentRow}, *OF_AN_ACTION)
)
async def override_payment(
    order_id: Name, body: Override, idempotency_key: IdempotencyKey, services: AppServices
) -> Response:
    """Settle a disputed or held payment. No money moves at the gateway."""
    details = order_id, body.payment_id, body.to

    async def work(session: Session) -> object:
        decision = Decision(body.operator, body.reason)
        payment = await actions.override(session, *details, decision, body.reversal_returned)
        return payment_json(payment)

    request = ("override", details, *["reversal returned"] * body.reversal_returned)
    return answer(await once(services.database, idempotency_key, request, work))


@router.put("/stock/{sku:id}", responses=answers({200: stock.StockLevel}))
async def set_stock(sku: Name, body: Level, services: AppServices) -> Response:
    async with services.database.session() as session:
        return ExactResponse(await stock.set_level(session, sku, body.on_hand))


@router.get("/stock/{sku:id}", responses=answers({200: stock.StockLevel}, 404))
async def get_stock(sku: Name, services: AppServices) -> Response:
    async with services.database.session() as session:
        return ExactResponse(await stock.level(session, sku))
