"""The topic catalogue. Names here have no deployment prefix."""

from dataclasses import dataclass
from itertools import chain
from typing import Any, Generic, NamedTuple, TypeVar

from schemas.events import (
    BillingEvent,
    CardcomCallback,
    Cart,
    DeadLetter,
    Event,
    FluidEvent,
    FluidOrder,
    GatewayNotice,
    MercadoPagoNotice,
    MoolaCard,
    MoolaPayment,
    OrderEvent,
    PaymentEvent,
    RefusedWebhooks,
    SiteMark,
    TransactionChanged,
    UnhandledWebhook,
)

E_co = TypeVar("E_co", bound=Event, covariant=True)

# A 1 MiB body travels beside its parsed fields, and a dead letter wraps a whole record.
MAX_RECORD_BYTES = 4 << 20
MAX_DEAD_LETTER_BYTES = 8 << 20


@dataclass(frozen=True, eq=False)
class Topic(Generic[E_co]):
    """A topic's name without the deployment's prefix, and the type of its records."""

    name: str
    record: type[E_co]
    compacted: bool = False


class Publication(NamedTuple):
    """An event on its way to a topic. Order holds within a key."""

    topic: Topic[Any]
    key: str
    event: Event


MOOLA_P2M = Topic("moola.p2m", MoolaPayment)
MOOLA_CARD_DETAILS = Topic("moola.card-details", MoolaCard)
FLUID_EXTERNAL_ID = Topic("fluid.external-id", FluidEvent)
CART_FRAGMENTS = Topic("moola.cart-fragments", Cart)
ORDER_LINKS = Topic("fluid.order-links", FluidOrder)
MOOLA_CARTS = Topic("moola.carts", Cart, compacted=True)
FLUID_ORDERS = Topic("fluid.orders", FluidOrder, compacted=True)
PAYMENT_EVENTS = Topic("payments.events", PaymentEvent)
CARDCOM_CALLBACKS = Topic("cardcom.callbacks", CardcomCallback)
BILLING_EVENTS = Topic("billing.events", BillingEvent)
TRANSACTIONS = Topic("payments.transactions", TransactionChanged)
SHOP_NOTICES = Topic("shop.notifications", GatewayNotice)
ORDER_EVENTS = Topic("orders.events", OrderEvent)
MERCADOPAGO_NOTICES = Topic("mercadopago.notifications", MercadoPagoNotice)
UNHANDLED = Topic("webhooks.unhandled", UnhandledWebhook)
REFUSED = Topic("webhooks.refused", RefusedWebhooks)
SITE = Topic("paystream.site", SiteMark, compacted=True)

DEAD_LETTERS = {
    consumer: Topic(f"{consumer}.dlq", DeadLetter)
    for consumer in (
        "ingress",
        "streams",
        "bydesign",
        "cardcom",
        "funder",
        "wallet",
        "wallet-credit",
        "shop",
        "orders",
        "vending",
        "checkout",
        "dead-letters",
    )
}

JOIN_SOURCES: tuple[Topic[Any], ...] = (
    MOOLA_P2M,
    MOOLA_CARD_DETAILS,
    FLUID_EXTERNAL_ID,
    CART_FRAGMENTS,
    ORDER_LINKS,
)
JOIN_TABLES: tuple[Topic[Any], ...] = (MOOLA_CARTS, FLUID_ORDERS)
WAY_INTO_TABLE: dict[Topic[Any], Topic[Any]] = {
    MOOLA_CARTS: CART_FRAGMENTS,
    FLUID_ORDERS: ORDER_LINKS,
}
"""Only the join writes a table's topic. Anyone else sends it a part to merge."""

VETOES, UNUSED, REFUSALS = "vetoes", "unhandled", "refusals"

READERS: dict[str, tuple[Topic[Any], ...]] = {
    "streams": JOIN_SOURCES,
    "bydesign": JOIN_TABLES,
    VETOES: (MOOLA_P2M, MOOLA_CARD_DETAILS, FLUID_EXTERNAL_ID),
    "cardcom": (CARDCOM_CALLBACKS,),
    "funder": (BILLING_EVENTS,),
    "wallet": (TRANSACTIONS,),
    "wallet-credit": (PAYMENT_EVENTS,),
    "shop": (SHOP_NOTICES,),
    "orders": (ORDER_EVENTS,),
    "vending": (MERCADOPAGO_NOTICES,),
    UNUSED: (UNHANDLED,),
    REFUSALS: (REFUSED,),
    "dead-letters": tuple(DEAD_LETTERS.values()),
}
"""What each consumer group reads."""

TOPICS: dict[str, Topic[Any]] = {topic.name: topic for topic in chain(*READERS.values(), [SITE])}
