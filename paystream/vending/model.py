"""A machine, and a sale as it follows its Mercado Pago order."""

import re
from datetime import datetime, timedelta
from typing import Literal

from msgspec import Struct
from msgspec.structs import replace

from paystream.errors import UnusableError
from paystream.money import to_major
from paystream.providers.mercadopago.orders import QrOrder

FLOW = "vending"
RECEIVER = "mercadopago"
MAX_REFERENCE = 64
BUYER_WAITS = timedelta(minutes=1)

Status = Literal["CREATED", "APPROVED", "FAILED", "EXPIRED", "REFUNDED"]

_ENTITY = "sale:"
_TAKEN_BACK = "Mercado Pago's order became "
_BEFORE_PAYMENT = ("created", "processing", "action_required", "at_terminal")
"""After a payment, one of these is only an older look."""
_START, _SEPARATOR = "payment-vm_", "-txn_"
_SAFE = re.compile(r"[A-Za-z0-9_-]+")
_ENDINGS: dict[str, Status] = {"canceled": "FAILED", "failed": "FAILED", "expired": "EXPIRED"}


class Machine(Struct, frozen=True, kw_only=True):
    id: str
    payment_owner_mode: Literal["BALLBOX", "TENANT"]
    payment_owner_key: str
    payment_external_pos_id: str | None = None
    prices_minor: dict[str, int] | None = None
    """By slot. Without them, the machine's own price is believed."""
    secret: str


class Sale(Struct, frozen=True, kw_only=True):
    """A row of `payment_operations`. It keeps the owner that it was started under."""

    id: str
    machine_id: str
    txn_id: str
    reference: str
    source: Literal["tcn", "admin", "recovered"]
    owner_mode: Literal["BALLBOX", "TENANT"]
    owner_key: str
    pos_id: str | None
    amount_minor: int
    currency: str
    slot: str | None = None
    product_id: str | None = None
    status: Status = "CREATED"
    reason: str | None = None
    """Why it failed."""
    hold: str | None = None
    """Why money that was paid approves nothing."""
    order_id: str | None = None
    qr_data: str | None = None
    refunded_minor: int = 0
    dispense: Literal["dispensed", "failed", "unknown"] | None = None
    """What the machine reported, even before any payment: it has then ended the trade."""
    created_at: datetime
    cancel_at: datetime
    """When we cancel an order that Mercado Pago has not expired by itself."""
    approved_at: datetime | None = None
    release_until: datetime | None = None
    """Until then, a machine that asks is told that it is paid."""
    released_at: datetime | None = None
    commanded_at: datetime | None = None

    @property
    def entity(self) -> str:
        return entity_of(self.reference)

    @property
    def is_open(self) -> bool:
        return self.status == "CREATED" and self.hold is None

    @property
    def is_taken_back(self) -> bool:
        return (self.hold or "").startswith(_TAKEN_BACK)

    def may_dispense(self, now: datetime) -> bool:
        is_in_time = self.release_until is not None and now < self.release_until
        is_stopped = self.dispense or self.hold or self.refunded_minor
        return self.status == "APPROVED" and is_in_time and not is_stopped

    def may_command(self, now: datetime) -> bool:
        """A command makes goods drop whether or not anybody is still standing there."""
        last_seen = max(self.cancel_at, self.released_at or self.cancel_at)
        return self.may_dispense(now) and not self.commanded_at and now < last_seen + BUYER_WAITS

    def may_show_code(self, now: datetime) -> bool:
        """A machine that asks for one after hearing "paid" is using the number for a new buyer."""
        return self.is_open or (self.may_dispense(now) and not self.released_at)


def entity_of(reference: str) -> str:
    return _ENTITY + reference


def reference_in(entity: str) -> str | None:
    return entity.removeprefix(_ENTITY) if entity.startswith(_ENTITY) else None


def reference_of(machine_id: str, txn_id: str) -> str:
    """Nothing is shortened or replaced: two sales must never get the same reference."""
    for name, text in (("machine id", machine_id), ("trade number", txn_id)):
        if not _SAFE.fullmatch(text):
            raise UnusableError(f"a {name} has only A-Z, a-z, 0-9, - and _")
    if _SEPARATOR in machine_id:
        raise UnusableError(f"a machine id cannot contain {_SEPARATOR}")
    reference = f"{_START}{machine_id}{_SEPARATOR}{txn_id}"
    if len(reference) > MAX_REFERENCE:
        room = MAX_REFERENCE - len(_START + _SEPARATOR)
        raise UnusableError(f"the machine id and trade number are over {room} characters together")
    return reference


def parts_of(reference: str) -> tuple[str, str] | None:
    """The machine and its trade number, if the reference is one of ours."""
    machine_id, _, txn_id = reference.removeprefix(_START).partition(_SEPARATOR)
    try:
        return (machine_id, txn_id) if reference_of(machine_id, txn_id) == reference else None
    except UnusableError:
        return None


def slot_name(text: str) -> str:
    """Firmware pads with zeros that a spreadsheet drops."""
    if not re.fullmatch(r"[A-Za-z0-9]{1,8}", text := text.strip()):
        raise UnusableError("a slot is 1 to 8 letters or digits")
    return text.upper().lstrip("0") or "0"


def is_known_word(status: str) -> bool:
    return status in (*_BEFORE_PAYMENT, *_ENDINGS, "processed", "refunded")


def follow(sale: Sale, order: QrOrder, now: datetime) -> Sale:
    """The sale after a look at its order. Looks may repeat and come in any order."""
    sale = replace(sale, order_id=sale.order_id or order.id)
    difference = _difference(sale, order)
    if not order.was_paid:
        if sale.status == "APPROVED" and order.status not in _BEFORE_PAYMENT:
            return replace(sale, hold=sale.hold or _TAKEN_BACK + order.status)
        if not sale.is_open:
            return sale
        if order.status in _ENDINGS or (difference and not sale.qr_data):
            reason = difference or f"the order is {order.status}"
            return replace(sale, status=_ENDINGS.get(order.status, "FAILED"), reason=reason)
        return replace(sale, qr_data=sale.qr_data or order.qr_data)
    is_refunded = order.status == "refunded" or sale.status == "REFUNDED"
    if difference or (sale.hold and not sale.is_taken_back):
        status = "REFUNDED" if is_refunded else sale.status
        return replace(sale, hold=sale.hold or difference, status=status)
    return replace(
        sale,
        status="REFUNDED" if is_refunded else "APPROVED",
        reason=None,
        approved_at=sale.approved_at or now,
        refunded_minor=max(sale.refunded_minor, order.refunded_minor),
    )


def _difference(sale: Sale, order: QrOrder) -> str | None:
    if (order.id, order.reference) != (sale.order_id, sale.reference):
        return "Mercado Pago's order has another reference"
    if (order.amount_minor, order.currency) != (sale.amount_minor, sale.currency):
        theirs = f"{to_major(order.amount_minor, order.currency)} {order.currency}"
        ours = f"{to_major(sale.amount_minor, sale.currency)} {sale.currency}"
        return f"Mercado Pago's order is for {theirs}, and the sale is for {ours}"
    return None
