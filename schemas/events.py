"""The typed form of each Avro record. The `.avsc` files document the fields.

Times are microseconds since the epoch. The constraints are checked on every decode, so a record
that some other producer wrote cannot carry a negative amount or an id that no database accepts.
"""

from typing import Annotated, Literal

from msgspec import Meta, Struct

MAX_ID_LENGTH = 200
MAX_AMOUNT_MINOR = 10**15

Id = Annotated[str, Meta(min_length=1, max_length=MAX_ID_LENGTH, pattern=r"\A[^\x00-\x1f]*\Z")]
Micros = Annotated[int, Meta(ge=0, lt=10**17)]
Minor = Annotated[int, Meta(ge=0, le=MAX_AMOUNT_MINOR)]
OrderId = Annotated[int, Meta(gt=0)]
LineStatus = Literal["UNKNOWN", "PENDING", "FAILED", "DECLINED", "SUCCESS"]
PaymentKind = Literal["completed", "failed", "refunded", "disputed"]


class Event(Struct, frozen=True, gc=False):
    """Base of all records. They are trees, so the cycle collector need not track them."""


class PaymentLine(Event, frozen=True, kw_only=True):
    id: Id
    type: str | None = None
    status: LineStatus
    amount_minor: Minor | None = None
    currency: str
    currency_assumed: bool = False
    order_reference: str | None = None
    word: str | None = None
    taken_back_by: tuple[str, ...] = ()


class Inbound(Event, frozen=True, kw_only=True):
    """What every webhook carries."""

    event_id: Id
    received_at: Micros
    raw_body: bytes = b""


class MoolaPayment(Inbound, frozen=True, kw_only=True):
    cart_token: Id
    invoice_number: str
    transaction_id: str | None = None
    kyc_status: str | None = None
    order_reference: str | None = None
    client_uuid: str | None = None
    autoship_reference: str | None = None
    payer_name: str | None = None
    completed_at: Micros | None = None
    lines: tuple[PaymentLine, ...] = ()
    unread: tuple[str, ...] = ()


class MoolaCard(Inbound, frozen=True, kw_only=True):
    cart_token: Id
    line_id: Id
    kyc_status: str | None = None
    last4: str | None = None
    expiry_mmyy: str | None = None
    instrument_id: str | None = None
    parent_reference: str | None = None
    unread: tuple[str, ...] = ()


class Address(Event, frozen=True, kw_only=True):
    name: str | None = None
    address1: str | None = None
    address2: str | None = None
    city: str | None = None
    state: str | None = None
    postal_code: str | None = None
    country_code: str | None = None


class FluidEvent(Inbound, frozen=True, kw_only=True):
    source: Literal["WEBHOOK", "CHECKOUT"]
    cart_token: Id | None = None
    fluid_order_id: Id | None = None
    bydesign_order_id: OrderId | None = None
    address: Address | None = None
    buyer_name: str | None = None
    total_minor: Minor | None = None
    currency: str | None = None
    unread: tuple[str, ...] = ()


class UnhandledWebhook(Inbound, frozen=True, kw_only=True):
    provider: str
    reason: str


class RefusedWebhooks(Event, frozen=True, kw_only=True):
    """A running count. It holds nothing that the senders wrote."""

    process: Id
    hour: Micros
    provider: Id
    outcome: Id
    count: Annotated[int, Meta(ge=1)]
    last_at: Micros


class SiteMark(Event, frozen=True, kw_only=True):
    """It is read before any registry is asked, so it can never gain a version."""

    site: Id
    home: Id
    beat: Annotated[int, Meta(ge=1)]
    marked_at: Micros


class FluidOrder(Event, frozen=True, kw_only=True):
    fluid_order_id: Id
    cart_tokens: tuple[Id, ...] = ()
    events: tuple[FluidEvent, ...] = ()
    updated_at: Micros
    erased: bool = False


class Cart(Event, frozen=True, kw_only=True):
    cart_token: Id
    ready: bool = False
    kyc_status: str | None = None
    bydesign_order_ids: tuple[OrderId, ...] = ()
    lines: tuple[PaymentLine, ...] = ()
    updated_at: Micros = 0
    payments: tuple[MoolaPayment, ...] = ()
    cards: tuple[MoolaCard, ...] = ()
    orders: tuple[FluidEvent, ...] = ()
    erased: bool = False


class PaymentEvent(Event, frozen=True, kw_only=True):
    """Money that moved, in any flow. A repeat has the same `event_id`. It has no personal data."""

    event_id: Id
    flow: str
    provider: str
    kind: PaymentKind
    reference: str
    payment_id: str
    amount_minor: Minor
    currency: str
    occurred_at: Micros
    wallet_id: Id | None = None


class CardcomCallback(Inbound, frozen=True, kw_only=True):
    page_id: Id


class BillingEvent(Event, frozen=True, kw_only=True):
    event_id: Id
    kind: Literal["card_registered", "charge_succeeded", "charge_failed"]
    user_id: Id
    card_id: int
    amount_minor: Minor
    currency: str
    occurred_at: Micros
    card_type: str | None = None
    last4: str | None = None
    order_id: str | None = None
    approval_number: str | None = None
    deal_number: str | None = None
    response_code: int | None = None
    description: str | None = None


class TransactionChanged(Event, frozen=True, kw_only=True):
    transaction_id: Id
    status: Literal["pending", "unknown", "success", "failure"]
    gateway: str
    operation: str
    amount_minor: Minor
    currency: str
    subject: Id | None = None
    occurred_at: Micros


class GatewayNotice(Inbound, frozen=True, kw_only=True):
    """A shop gateway's webhook. It is only a reason to ask the gateway."""

    provider: Id
    route: Id
    kind: Literal["payment", "refund", "refund_failed", "dispute", "reversal", "payout"] = "payment"
    attempt_ref: Id | None = None
    provider_ref: Id | None = None
    other_refs: tuple[Id, ...] = ()
    receipt: Id | None = None
    case_ref: Id | None = None
    order_id: Id | None = None
    amount_minor: Minor | None = None

    @property
    def reference(self) -> str | None:
        return self.attempt_ref or self.provider_ref or self.receipt or self.case_ref


class OrderEvent(Event, frozen=True, kw_only=True):
    """A change to a shop order, for its listeners."""

    event_id: Id
    kind: Literal["payment_completed", "payment_failed", "refunded", "suspended", "reinstated"]
    order_id: Id
    order_status: str
    payment_id: Id
    provider: Id
    amount_minor: Minor
    refunded_minor: Minor
    currency: str
    occurred_at: Micros


class MercadoPagoNotice(Inbound, frozen=True, kw_only=True):
    order_id: Id
    signed_by: tuple[Id, ...]
    claimed_status: Id | None = None


class DeadLetter(Event, frozen=True, kw_only=True):
    """What could not be handled, with its original bytes and where it came from."""

    id: Id
    consumer: Id
    reason: str
    attempts: int = 1
    received_at: Micros
    payload: bytes
    topic: str | None = None
    partition: int | None = None
    offset: int | None = None
    key: bytes | None = None
    route: str | None = None
    charset: str | None = None
    effect_key: str | None = None
