"""A sale and a machine, for reading."""

from datetime import UTC, datetime
from typing import Literal, Required, TypedDict

import msgspec

from paystream.db.database import Session
from paystream.effects.operator import history
from paystream.effects.store import load_book
from paystream.errors import NotFoundError
from paystream.vending.machines import MachineOwner, entity_of_machine, machine_by_id
from paystream.vending.model import Status, entity_of
from paystream.vending.plan import LAST_LOOK, WATCH, entity_of_order, key_of
from paystream.vending.store import find_sale
from paystream.views import OWN_ID, Lookup, Progress, View, as_row, by_amount


class RecentSale(TypedDict):
    reference: str
    status: Status
    amount_minor: int
    currency: str
    slot: str | None
    dispense: Literal["dispensed", "failed", "unknown"] | None
    created_at: datetime


class SaleRow(TypedDict):
    id: str
    machine_id: str
    txn_id: str
    reference: str
    source: str
    owner_mode: str
    owner_key: str
    pos_id: str | None
    amount_minor: int
    currency: str
    slot: str | None
    product_id: str | None
    status: Status
    reason: str | None
    hold: str | None
    order_id: str | None
    refunded_minor: int
    dispense: Literal["dispensed", "failed", "unknown"] | None
    created_at: datetime
    approved_at: datetime | None
    released_at: datetime | None
    commanded_at: datetime | None


class SaleStory(SaleRow, Progress):
    """A sale, without its QR code."""


class SlotPrice(TypedDict):
    slot: str
    price_minor: int


class SlotReport(TypedDict, total=False):
    """What the machine last said of a slot, in the TCN protocol's words."""

    slot: Required[str]
    Status: str
    Stock: str
    Capacity: str
    Price: str
    ProductID: str
    at: Required[datetime]


class MachineStory(MachineOwner, Progress):
    """A machine, with its newest fifty sales. It lacks the secret address."""

    prices_minor: list[SlotPrice]
    slots: list[SlotReport]
    sales: list[RecentSale]


async def sale_story(session: Session, reference: str) -> SaleStory:
    sale = await find_sale(session, "reference", reference)
    if sale is None:
        raise NotFoundError(f"there is no sale {reference!r}")
    book = await load_book(session, [sale.entity], lock=False)
    effects = book.effects_of(sale.entity)
    # These two only mark time, unless they have failed.
    timers = (effects.get(key_of(kind, sale)) for kind in (WATCH, LAST_LOOK))
    quiet = [timer.key for timer in timers if timer and timer.state != "dead"]
    return {
        **as_row(SaleRow, sale),
        "waiting_for": [
            *(["the buyer to pay"] if sale.is_open and sale.order_id else []),
            *(["the machine's dispense result"] if sale.may_dispense(datetime.now(UTC)) else []),
            *(
                work
                for work in book.open_work(sale.entity)
                if not any(key in work for key in quiet)
            ),
        ],
        "history": await history(session, sale.entity, timer=key_of(WATCH, sale)),
    }


async def machine_story(session: Session, machine_id: str) -> MachineStory:
    machine = await machine_by_id(session, machine_id)
    prices = machine.prices_minor or {}
    slots = await session.rows(
        "SELECT slot, report, at FROM machine_slots WHERE machine_id = %(id)s ORDER BY slot",
        id=machine_id,
    )
    reports = [{"slot": row["slot"], **row["report"], "at": row["at"]} for row in slots]
    return {
        **as_row(MachineOwner, machine),
        "prices_minor": [{"slot": slot, "price_minor": price} for slot, price in prices.items()],
        "waiting_for": [],
        "slots": msgspec.convert(reports, list[SlotReport]),
        "sales": await session.structs(
            RecentSale,
            """SELECT reference, status, amount_minor, currency, slot, dispense, created_at
               FROM payment_operations WHERE machine_id = %(id)s
               ORDER BY created_at DESC LIMIT 50""",
            id=machine_id,
        ),
        "history": await history(session, entity_of_machine(machine_id)),
    }


class SaleView(View[SaleStory]):
    kind = "sale"
    lookups = (
        Lookup(OWN_ID, "reference", "payment_operations WHERE reference"),
        Lookup("the operation's id", "reference", "payment_operations WHERE id"),
        Lookup("Mercado Pago's order id", "reference", "payment_operations WHERE order_id"),
        Lookup("the trade number", "reference", "payment_operations WHERE txn_id"),
    )
    traits = (by_amount("reference", "payment_operations"),)
    aliases = ("mercadopago-order",)

    async def story(self, session: Session, thing_id: str) -> SaleStory:
        return await sale_story(session, thing_id)

    async def entities(self, session: Session, thing_id: str, story: SaleStory) -> list[str]:
        return [entity_of(thing_id), entity_of_order(str(story["order_id"]))]


class MachineView(View[MachineStory]):
    kind = "machine"
    lookups = (Lookup(OWN_ID, "id", "machines WHERE id"),)

    async def story(self, session: Session, thing_id: str) -> MachineStory:
        return await machine_story(session, thing_id)


VIEWS = (SaleView, MachineView)
