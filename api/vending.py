"""Machines, and the admin's way into machine payments."""

from datetime import datetime
from io import BytesIO
from typing import Annotated, Literal, TypedDict

import segno
from fastapi import APIRouter, Query, Request, Response
from pydantic import Field

from api import tcn
from api.auth import AppServices
from api.bodies import Body, ExactResponse, Limit, Major, Name, Number, Text, guarded_router
from api.openapi import OF_AN_ACTION, Responses, answers
from paystream.effects.model import Decision
from paystream.errors import NotFoundError
from paystream.services import Services
from paystream.setting_types import Upper
from paystream.vending import machines
from paystream.vending.model import Sale, Status
from paystream.vending.story import MachineStory, machine_story
from paystream.vending.wiring import SALES

router = guarded_router("vending")

ORDERS = "/api/integrations/payments/orders"

Image = Annotated[Literal["png", "svg"] | None, Query(description="Answer with the QR code.")]


class MachineSettings(Body):
    payment_owner_mode: Annotated[Literal["BALLBOX", "TENANT"], Upper]
    payment_owner_key: Name
    payment_external_pos_id: Name | None = None
    prices: dict[str, Major] | None = Field(None, description="By slot, in major units.")
    prices_minor: dict[str, Number] | None = None
    rotate_secret: bool = False
    operator: Name = "api"
    reason: Text = "no reason given"


class NewSale(Body):
    vending_machine_id: Name
    machine_txn_id: Name
    amount_minor: Number
    product_id: Name | None = None
    slot: Name | None = Field(None, description="With one, the machine's price list applies.")


class PaymentOperation(TypedDict):
    id: str
    vendingMachineId: str
    machineTxnId: str
    externalReference: str
    provider: Literal["MERCADOPAGO"]
    providerOrderId: str | None
    paymentOwnerMode: Literal["BALLBOX", "TENANT"]
    paymentOwnerKey: str
    externalPosId: str | None
    amountMinor: int
    currency: str
    status: Status
    reason: str | None
    qrData: str | None
    dispense: Literal["dispensed", "failed", "unknown"] | None
    createdAt: datetime


def _or_image(responses: Responses) -> Responses:
    responses[200]["content"] |= {"image/png": {}, "image/svg+xml": {}}
    return responses


@router.put("/v1/machines/{machine_id}", responses=answers({200: machines.MachineRow}, 409, 422))
async def put_machine(
    machine_id: Name, body: MachineSettings, request: Request, services: AppServices
) -> Response:
    """Register or change a machine. What is left out stays; null clears it."""
    given, decision = body.model_dump(exclude_unset=True), Decision(body.operator, body.reason)
    machine = await services.database.atomically(
        lambda session: machines.register(
            session, services.get(SALES).owners, machine_id, given, decision
        )
    )
    base = services.settings.paystream_public_url or str(request.base_url).rstrip("/")
    return ExactResponse(machines.machine_json(machine, base))


@router.get("/v1/machines/{machine_id}", responses=answers({200: MachineStory}, 404))
async def get_machine(machine_id: Name, services: AppServices) -> Response:
    async with services.database.session() as session:
        return ExactResponse(await machine_story(session, machine_id))


@router.get("/v1/machines", responses=answers({200: list[machines.MachineRow]}))
async def list_machines(
    services: AppServices, after: Name | None = None, limit: Limit = 100
) -> Response:
    async with services.database.session() as session:
        found = await machines.list_machines(session, after or "", limit)
    return ExactResponse([machines.machine_json(machine) for machine in found])


@router.post(
    ORDERS,
    responses=_or_image(answers(dict.fromkeys((200, 202, 402), PaymentOperation), *OF_AN_ACTION)),
)
async def start_sale(body: NewSale, services: AppServices, image: Image = None) -> Response:
    """Repeating it is safe. 202 until there is a QR code, and 402 if there will be none."""
    async with services.database.session() as session:
        machine = await machines.machine_by_id(session, body.vending_machine_id)
    sale = await services.get(SALES).start(
        machine, body.machine_txn_id, body.amount_minor, "admin", body.slot, body.product_id
    )
    return _answer(sale, image, 200 if sale.qr_data else 202 if sale.is_open else 402)


@router.get(ORDERS + "/{operation_id}", responses=_or_image(answers({200: PaymentOperation}, 404)))
async def get_sale(operation_id: Name, services: AppServices, image: Image = None) -> Response:
    return _answer(await _sale(services, operation_id), image, 200)


@router.post(
    ORDERS + "/{operation_id}/cancel",
    status_code=202,
    responses=answers({202: PaymentOperation}, 404),
)
async def cancel_sale(operation_id: Name, services: AppServices) -> Response:
    """A buyer who is paying at that moment still wins, so read the sale again."""
    return _answer(await services.get(SALES).cancel(await _sale(services, operation_id)), None, 202)


async def _sale(services: Services, operation_id: str) -> Sale:
    if sale := await services.get(SALES).find("id", operation_id):
        return sale
    raise NotFoundError(f"there is no payment operation {operation_id!r}")


def _answer(sale: Sale, image: str | None, status: int) -> Response:
    if image and sale.qr_data:
        drawn = BytesIO()
        segno.make_qr(sale.qr_data, error="m").save(drawn, kind=image, scale=8, light="white")
        return Response(
            drawn.getvalue(), media_type="image/png" if image == "png" else "image/svg+xml"
        )
    return ExactResponse(_operation(sale), status)


def _operation(sale: Sale) -> PaymentOperation:
    return {
        "id": sale.id,
        "vendingMachineId": sale.machine_id,
        "machineTxnId": sale.txn_id,
        "externalReference": sale.reference,
        "provider": "MERCADOPAGO",
        "providerOrderId": sale.order_id,
        "paymentOwnerMode": sale.owner_mode,
        "paymentOwnerKey": sale.owner_key,
        "externalPosId": sale.pos_id,
        "amountMinor": sale.amount_minor,
        "currency": sale.currency,
        "status": sale.status,
        "reason": sale.hold or sale.reason,
        "qrData": sale.qr_data,
        "dispense": sale.dispense,
        "createdAt": sale.created_at,
    }


def routers(services: Services) -> list[APIRouter]:
    services.get(SALES)  # half of an owner's settings stops start-up
    return [tcn.router, router]
