"""One cart's story, and the Fluid orders that wait for a cart."""

from collections.abc import Iterator
from datetime import datetime
from typing import Any, NamedTuple, NotRequired, TypedDict

from paystream.carts.fold import fold_cart
from paystream.carts.plan import Rules, Status, entity_of, plan_cart
from paystream.carts.rails_rows import is_imported
from paystream.carts.store import CartPlanner, load_carts
from paystream.db.database import Session
from paystream.effects.book import Book
from paystream.effects.model import Effect, State
from paystream.effects.operator import history
from paystream.effects.rows import JournalRow
from paystream.errors import NotFoundError
from paystream.money import to_major
from paystream.providers.bydesign.requests import SAVE, post_key, save_key
from paystream.settings import Settings
from paystream.times import to_datetime
from paystream.views import Progress, as_row
from schemas.events import Cart, FluidEvent, LineStatus, MoolaCard, MoolaPayment
from schemas.topics import FLUID_EXTERNAL_ID, MOOLA_CARD_DETAILS, MOOLA_P2M, Topic
from schemas.values import latest

_MAX_RETOLD = 50


class CallRow(TypedDict):
    key: str
    state: State
    sends: int
    attempts: int
    reason: str | None
    result: str | None


class LineRow(TypedDict):
    id: str
    type: str | None
    status: LineStatus
    amount_minor: int | None
    amount: str | None
    currency: str
    taken_back_by: tuple[str, ...]
    save: CallRow | None


class CartReview(TypedDict):
    id: str
    reason: str
    choices: tuple[str, ...]
    choice: str | None


class CartStory(Progress):
    """A cart that has only a checkout lacks what Moola and Fluid would tell."""

    cart_token: str
    status: Status
    kyc_status: NotRequired[str | None]
    bydesign_order_id: NotRequired[int | None]
    fluid_order_id: NotRequired[str | None]
    attempts: int
    lines: list[LineRow]
    post: CallRow | None
    reviews: list[CartReview]
    checkout: NotRequired[str]


class UnlinkedOrder(TypedDict):
    fluid_order_id: str
    since: datetime


class Heard(NamedTuple):
    event: MoolaPayment | MoolaCard | FluidEvent
    topic: Topic[Any]
    key: str
    subject: str
    detail: str


async def cart_story(session: Session, settings: Settings, token: str) -> CartStory:
    """It holds no card or personal data."""
    rows = await load_carts(session, [token], lock=False) if token.isprintable() else {}
    if not rows:
        raise NotFoundError(f"there is no cart {token!r}")
    book, [(cart, progress)] = await CartPlanner(settings).preview(session, [rows[token].cart])
    entity, order_id = entity_of(token), progress.order_id
    effects = book.effects_of(entity)
    return {
        "cart_token": token,
        "status": progress.status,
        "waiting_for": progress.waiting_for,
        "kyc_status": cart.kyc_status,
        "bydesign_order_id": order_id,
        "fluid_order_id": latest(cart.orders, "fluid_order_id"),
        "attempts": max((e.attempts for e in effects.values() if e.kind == SAVE), default=0),
        "lines": [
            {
                "id": line.id,
                "type": line.type,
                "status": line.status,
                "amount_minor": line.amount_minor,
                "amount": None
                if line.amount_minor is None
                else str(to_major(line.amount_minor, line.currency)),
                "currency": line.currency,
                "taken_back_by": line.taken_back_by,
                "save": _effect(effects.get(save_key(order_id or 0, line.id))),
            }
            for line in progress.lines
        ],
        "post": _effect(effects.get(post_key(order_id or 0))),
        "reviews": [
            {"id": r.id, "reason": r.reason, "choices": r.choices, "choice": r.choice}
            for r in book.reviews_of(entity).values()
        ],
        "history": sorted(
            [*_webhooks(cart), *await history(session, entity)], key=lambda entry: entry["at"]
        ),
    }


async def unlinked_orders(session: Session) -> list[UnlinkedOrder]:
    """Orders that wait for a checkout response, or a webhook, to name their cart."""
    return await session.structs(
        UnlinkedOrder,
        "SELECT fluid_order_id, created_at AS since FROM fluid_orders WHERE NOT linked ORDER BY 2",
    )


def _effect(effect: Effect | None) -> CallRow | None:
    return as_row(CallRow, effect) if effect else None


def webhooks_of(cart: Cart) -> list[Heard]:
    """Oldest first."""
    token = cart.cart_token
    heard = [
        *(
            Heard(payment, MOOLA_P2M, token, "Moola payment", _lines_of(payment))
            for payment in cart.payments
        ),
        *(
            Heard(card, MOOLA_CARD_DETAILS, token, "Moola card details", f"for line {card.line_id}")
            for card in cart.cards
        ),
        *(
            Heard(
                order,
                FLUID_EXTERNAL_ID,
                order.cart_token or order.fluid_order_id or token,
                f"Fluid {order.source.lower()}",
                f"ByDesign order {order.bydesign_order_id or 'not given'}",
            )
            for order in cart.orders
        ),
    ]
    return sorted(map(_with_notes, heard), key=lambda heard: heard.event.received_at)


def _with_notes(heard: Heard) -> Heard:
    notes = [heard.detail]
    if heard.event.unread:
        notes.append(f"unreadable, and taken as missing: {', '.join(heard.event.unread)}")
    if is_imported(heard.event):
        notes.append("from the Rails droplet's table, which has no exact time for it")
    return heard._replace(detail="; ".join(notes))


def state_changes(cart: Cart) -> Iterator[tuple[int, Status]]:
    """The statuses that its first webhooks gave it, worked out again, with their times."""
    so_far, last = Cart(cart_token=cart.cart_token), None
    for heard in webhooks_of(cart)[:_MAX_RETOLD]:
        so_far = fold_cart(cart.cart_token, (so_far, heard.event))
        status = plan_cart(so_far, "pending", Book(), Rules(0, 0)).status
        if status != last:
            yield heard.event.received_at, (last := status)


def _lines_of(payment: MoolaPayment) -> str:
    lines = [f"{line.id} {(line.word or line.status).lower()}" for line in payment.lines]
    return f"KYC {payment.kyc_status or 'not given'}; lines: {', '.join(lines) or 'none'}"


def _webhooks(cart: Cart) -> list[JournalRow]:
    return [
        {
            "at": to_datetime(heard.event.received_at),
            "subject": heard.subject,
            "event": "received",
            "detail": heard.detail,
            "actor": None,
        }
        for heard in webhooks_of(cart)
    ]
