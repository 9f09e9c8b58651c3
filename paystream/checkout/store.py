"""Checkouts in PostgreSQL. Lock order: the cart's row, if it is held at all, and then ours."""

from collections.abc import AsyncIterator, Collection
from contextlib import asynccontextmanager

from msgspec.structs import replace

from paystream.carts import plan as carts
from paystream.carts.rulings import cases_of, ruled_lines
from paystream.carts.stops import NO_CHECKOUT, is_stopped
from paystream.carts.store import load_carts
from paystream.checkout.plan import (
    COMPLETE,
    CUSTOMER,
    CheckedOut,
    Checkout,
    Progress,
    entity_of,
    key_of,
    plan_checkout,
    token_in,
)
from paystream.db.database import Session, as_json
from paystream.effects.book import Book
from paystream.effects.model import details_of
from paystream.effects.store import load_book, lock_entities, open_review, reviews_of, save_book
from paystream.errors import OperatorError, UnusableError
from paystream.ids import stable_id
from paystream.providers import fluid
from paystream.webhooks.source import Delivery
from schemas.events import Cart, DeadLetter

_FIELDS = ", ".join(Checkout.__struct_fields__)
_WRITE = f"""
    INSERT INTO checkouts ({_FIELDS})
    SELECT {_FIELDS} FROM json_populate_record(NULL::checkouts, %(it)s)
    ON CONFLICT (cart_token) DO UPDATE
    SET ({_FIELDS}) = ({", ".join(f"excluded.{name}" for name in Checkout.__struct_fields__)}),
        former_payers = array_remove(checkouts.former_payers || checkouts.payer, excluded.payer)
"""


class CheckoutPlanner:
    """Locks checkouts, and plans the next call to Fluid once a cart is paid."""

    allows_cancelling = False

    @asynccontextmanager
    async def open(self, session: Session, entities: Collection[str]) -> AsyncIterator[Book]:
        await lock_entities(session, entities)
        book = await load_book(session, entities)
        yield book
        for effect, _ in book.just_done(CUSTOMER):
            if not effect.result:  # every later cart of this buyer would wait for it
                raise OperatorError(f"give --result for {effect.key}: the customer's id or wallet")
        for checkout, cart, is_held in await _with_carts(
            session, [token_in(entity) or "" for entity in entities]
        ):
            heard = book.heard.get(key_of(COMPLETE, checkout.cart_token))
            if completed := details_of(heard, CheckedOut):
                _hand_to_the_join(checkout.cart_token, completed.body, book)
                url = fluid.confirmation_url(completed.body)
                await save_checkout(session, replace(checkout, confirmation_url=url))
            plan_checkout(checkout, cart, book, is_held)
        await save_book(session, book)

    async def follow_carts(self, session: Session, tokens: list[str]) -> None:
        """In the transaction that changed the carts, so no browser has to be there."""
        sql = "SELECT cart_token FROM checkouts WHERE cart_token = ANY(%(tokens)s)"
        if ours := await session.rows(sql, tokens=tokens):
            async with self.open(session, [entity_of(row["cart_token"]) for row in ours]):
                pass


async def save_checkout(session: Session, checkout: Checkout) -> None:
    await session.rows(_WRITE, it=as_json(checkout))


async def look_at(session: Session, token: str) -> tuple[Checkout, Progress] | None:
    """It locks nothing and writes nothing."""
    for checkout, cart, is_held in await _with_carts(
        session, [token] if token.isprintable() else []
    ):
        book = await load_book(session, [entity_of(token), checkout.payer], lock=False)
        progress = plan_checkout(checkout, cart, book, is_held)
        progress.waiting_for += book.open_work(entity_of(token)) + book.open_work(checkout.payer)
        return checkout, progress
    return None


async def ask_about_a_stray(session: Session, token: str) -> bool:
    """For a buyer who came back to no checkout. True if the cart is paid and has no order."""
    row = (
        (await load_carts(session, [token], lock=True)).get(token) if token.isprintable() else None
    )
    if not row or row.cart.orders or all(line.status != "SUCCESS" for line in row.cart.lines):
        return False
    reason = (
        f"cart {token} is paid and its buyer came back, but another system opened its page, so "
        "we make no order for it: have that made in Fluid"
    )
    await open_review(session, carts.FLOW, carts.entity_of(token), NO_CHECKOUT, reason)
    return True


async def _with_carts(session: Session, tokens: list[str]) -> list[tuple[Checkout, Cart, bool]]:
    """Each cart as people have ruled on it, and whether it is stopped."""
    sql = f"SELECT {_FIELDS} FROM checkouts WHERE cart_token = ANY(%(tokens)s)"
    checkouts = await session.structs(Checkout, sql, tokens=tokens)
    rows = await load_carts(session, [checkout.cart_token for checkout in checkouts], lock=False)
    book = await reviews_of(session, *map(carts.entity_of, rows))
    found = []
    for checkout in checkouts:
        token, entity = checkout.cart_token, carts.entity_of(checkout.cart_token)
        cart = rows[token].cart if token in rows else Cart(cart_token=token)
        lines = ruled_lines(cart, cases_of(cart, book, entity))
        found.append((checkout, replace(cart, lines=lines), is_stopped(entity, lines, book)))
    return found


def _hand_to_the_join(token: str, body: bytes, book: Book) -> None:
    """As if a shop had forwarded it to the ingress."""
    delivery = Delivery(fluid.CHECKOUT_PATH + token, body, book.now)
    try:
        book.publications.append(fluid.parse_checkout(delivery))
    except UnusableError as error:
        letter = DeadLetter(
            id=stable_id(delivery.path, body),
            consumer="checkout",
            reason=str(error),
            received_at=book.now,
            payload=delivery.kept_body,
            route=delivery.path,
        )
        book.dead_letters.append(letter)
