"""Carts in PostgreSQL. A cart's row and its effects change in one transaction.

The row is merged with what arrives, never replaced by it. So an old version replayed, a partial
cart after the stream table let it go, and a write from a stream worker that had already lost its
partition are all harmless.
"""

from collections.abc import AsyncIterator, Awaitable, Callable, Collection, Iterable, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from typing import Any

from msgspec.structs import replace

from paystream.carts import remembered
from paystream.carts.cover import Total
from paystream.carts.finding import filed_under
from paystream.carts.fold import fold_cart
from paystream.carts.plan import Progress, Rules, Status, entity_of, plan_cart, token_of
from paystream.db.database import Session, as_json
from paystream.disposition import HANDLED
from paystream.effects.book import Book
from paystream.effects.store import load_book, save_book
from paystream.money import to_major
from paystream.moved import moved
from paystream.outbox import add_to_outbox
from paystream.settings import Settings
from schemas.codec import BUILT_IN
from schemas.events import Cart
from schemas.topics import CART_FRAGMENTS, PAYMENT_EVENTS, Publication
from schemas.values import latest

_RULES = 2
"""Version 1 let a status only rise, and compared no totals."""

_FILED_AT_ONCE = 500
_CHECKOUT = "SELECT json_build_array(total_minor, currency) FROM checkouts k WHERE k.cart_token ="
_SELECT = f"""
    SELECT cart_token, status, cart, announced, origin, rules, is_planned,
           ({_CHECKOUT} c.cart_token) AS checkout
    FROM carts c WHERE cart_token = ANY(%(tokens)s) ORDER BY cart_token
"""
_PEEK = "SELECT cart_token, cart FROM carts WHERE cart_token = ANY(%(tokens)s)"
_SELECT_OR_BEGIN = f"""
    WITH found AS MATERIALIZED ({_SELECT} {{locking}})
    SELECT * FROM found UNION ALL
    SELECT t, NULL, NULL, NULL, NULL, NULL, NULL, ({_CHECKOUT} t)
    FROM unnest(%(tokens)s::text[]) AS t WHERE t NOT IN (SELECT cart_token FROM found)
"""
_RECORD = """
    token text, status text, cart text, announced jsonb, fluid_order_id text, origin text,
    rules int, is_planned boolean
"""
_FILE = """
    INSERT INTO cart_references
    SELECT r->>0, r->>1, to_timestamp((r->>2)::bigint / 1e6)
    FROM jsonb_array_elements(%(references)s) AS r ON CONFLICT DO NOTHING
"""
# Two transactions that insert the same cart collide here, and the loser starts again.
_WRITE = f"""
    WITH new AS (
        INSERT INTO carts
            (cart_token, status, cart, announced, fluid_order_id, origin, rules, is_planned,
             is_filed)
        SELECT token, status, decode(cart, 'base64'), announced, fluid_order_id, origin, rules,
               is_planned, true
        FROM json_to_recordset(%(new)s) AS r({_RECORD})),
    named AS ({_FILE})
    UPDATE carts c SET
        status = r.status, cart = coalesce(decode(r.cart, 'base64'), c.cart),
        announced = r.announced, fluid_order_id = r.fluid_order_id, origin = r.origin,
        rules = r.rules, is_planned = r.is_planned, updated_at = now()
    FROM json_to_recordset(%(changed)s) AS r({_RECORD})
    WHERE c.cart_token = r.token
"""


Follower = Callable[[Session, list[str]], Awaitable[None]]
"""Hears which carts have changed, in the same transaction."""


@dataclass
class CartRow:
    cart: Cart
    status: Status = "pending"
    announced: list[str] = field(default_factory=list)
    origin: str | None = None
    is_new: bool = False
    cart_changed: bool = False
    new_references: set[str] = field(default_factory=set)
    rules: int = _RULES
    """What its lines were derived by. A finished cart keeps that until Moola says more."""
    checkout: Total | None = None
    is_planned: bool = True
    """False while it holds events that came ahead of the join, and has nothing to stop."""

    def close(self) -> None:
        """Another system has finished it, by rules like those of our version 1."""
        self.rules = 1


class CartPlanner:
    """Locks carts, and plans their Saves and Posts from all that is known of them."""

    allows_cancelling = False

    def __init__(
        self,
        settings: Settings,
        follower: Follower | None = None,
        is_followed: Callable[[CartRow], bool] = lambda _: True,
    ) -> None:
        self._follower = follower
        self._is_followed = is_followed
        self._rules = Rules(
            settings.paystream_card_wait_seconds, settings.by_design_credit_card_account_id
        )

    @asynccontextmanager
    async def open(self, session: Session, entities: Collection[str]) -> AsyncIterator[Book]:
        rows = await load_carts(session, map(token_of, entities), lock=True)
        book = await load_book(session, entities)
        yield book
        decided = {review.entity for review in book.changed_reviews.values()}
        await self._plan_and_save(session, rows.values(), book)
        changed = (row for it, row in rows.items() if row.cart_changed or entity_of(it) in decided)
        await self._tell_the_follower(session, changed)

    async def receive(
        self, session: Session, carts: Sequence[tuple[Cart, str | None]], *, replan: bool = False
    ) -> None:
        """Merge carts, each with the position of its record, and plan what follows.

        A cart that brings nothing new is planned again only with `replan`.
        """
        rows = await _merged(session, carts, lock=True)
        due = (r for r in rows if r.cart_changed or replan or r.rules < _RULES or not r.is_planned)
        await self._take_in(session, list(due), is_early=False)
        if erased := {row.cart.cart_token for row in rows if row.cart.erased}:
            # The join forgets an idle cart, and with it that the cart was erased.
            forgotten = erased & {cart.cart_token for cart, _ in carts if not cart.erased}
            await add_to_outbox(session, map(erasure_of, sorted(forgotten)))

    async def amend(
        self,
        session: Session,
        carts: Sequence[Cart],
        change: Callable[[CartRow, Book], None],
        *,
        is_dry: bool = False,
    ) -> tuple[Book, list[tuple[Cart, Progress]]]:
        """Like `receive`, with a change to each merged row and its calls before it is planned."""
        rows = await _merged(session, [(cart, None) for cart in carts], lock=not is_dry)
        entities = [entity_of(row.cart.cart_token) for row in rows]
        book = await load_book(session, entities, lock=not is_dry)
        for row in rows:
            change(row, book)
        if is_dry:
            return book, [(row.cart, self._plan(row, book)) for row in rows]
        plans = await self._plan_and_save(session, rows, book)
        await self._tell_the_follower(session, rows)
        return book, plans

    async def hear_early(self, session: Session, carts: Sequence[tuple[Cart, str | None]]) -> None:
        """Merge events ahead of the join. They can stop a cart's calls, but not plan its first."""
        rows = await _merged(session, carts, lock=True)
        await self._take_in(session, [row for row in rows if row.cart_changed], is_early=True)

    async def _take_in(self, session: Session, rows: list[CartRow], *, is_early: bool) -> None:
        known = [entity_of(row.cart.cart_token) for row in rows if not row.is_new]
        book = await load_book(session, known)
        await self._plan_and_save(session, rows, book, is_early=is_early)
        await self._tell_the_follower(session, rows)

    async def _tell_the_follower(self, session: Session, rows: Iterable[CartRow]) -> None:
        tokens = [row.cart.cart_token for row in rows if self._is_followed(row)]
        if self._follower and tokens:
            await self._follower(session, tokens)

    async def preview(
        self, session: Session, carts: Sequence[Cart]
    ) -> tuple[Book, list[tuple[Cart, Progress]]]:
        """What `receive` would plan. It locks nothing and writes nothing."""
        rows = await _merged(session, [(cart, None) for cart in carts], lock=False)
        entities = [entity_of(row.cart.cart_token) for row in rows]
        book = await load_book(session, entities, lock=False)
        plans = [self._plan(row, book) for row in rows]
        return book, [(row.cart, progress) for row, progress in zip(rows, plans, strict=True)]

    def would_plan(self, row: CartRow, stored: Book) -> Progress:
        """On a copy of its book."""
        entity = entity_of(row.cart.cart_token)
        effects, reviews = stored.effects_of(entity), stored.reviews_of(entity)
        return self._plan(row, Book(stored.now, effects.values(), reviews.values()))

    def _plan(self, row: CartRow, book: Book) -> Progress:
        if row.rules < _RULES and not _is_finished(row, book):
            row.cart = fold_cart(row.cart.cart_token, [row.cart])
            row.rules, row.cart_changed = _RULES, True
        is_closed = row.rules < _RULES
        return plan_cart(
            row.cart, row.status, book, self._rules, row.origin, row.checkout, is_closed
        )

    async def _plan_and_save(
        self, session: Session, rows: Iterable[CartRow], book: Book, *, is_early: bool = False
    ) -> list[tuple[Cart, Progress]]:
        plans: list[tuple[Cart, Progress]] = []
        new: list[dict[str, object]] = []
        changed: list[dict[str, object]] = []
        references: list[tuple[str, str, int]] = []
        for row in rows:
            is_planned = not is_early or bool(book.effects_of(entity_of(row.cart.cart_token)))
            progress = self._plan(row, book) if is_planned else Progress(row.status)
            cart = row.cart
            plans.append((cart, progress))
            references += ((it, cart.cart_token, cart.updated_at) for it in row.new_references)
            events = [event for event in progress.events if event.event_id not in row.announced]
            book.publications += [Publication(PAYMENT_EVENTS, e.reference, e) for e in events]
            if (
                row.cart_changed
                or events
                or (progress.status, is_planned) != (row.status, row.is_planned)
            ):
                (new if row.is_new else changed).append(
                    {
                        "token": cart.cart_token,
                        "status": progress.status,
                        "cart": remembered.encoded(cart) if row.cart_changed else None,
                        "announced": row.announced + [event.event_id for event in events],
                        "fluid_order_id": latest(cart.orders, "fluid_order_id"),
                        "origin": row.origin,
                        "rules": row.rules,
                        "is_planned": is_planned,
                    }
                )
        if new or changed:
            await session.write(
                _WRITE, new=as_json(new), changed=as_json(changed), references=as_json(references)
            )
        await save_book(session, book)
        return plans


def erasure_of(token: str) -> Publication:
    """What tells the join."""
    return Publication(CART_FRAGMENTS, token, Cart(cart_token=token, erased=True))


async def file_older_carts(session: Session) -> None:
    """Some that an older release stored, under their names and amounts."""
    rows = await session.rows(
        f"""UPDATE carts SET is_filed = true WHERE cart_token = ANY(ARRAY(
                SELECT cart_token FROM carts WHERE NOT is_filed
                LIMIT {_FILED_AT_ONCE} FOR UPDATE SKIP LOCKED))
            RETURNING cart"""
    )
    carts = (BUILT_IN.decode(Cart, row["cart"]) for row in rows)
    if references := [(it, c.cart_token, c.updated_at) for c in carts for it in filed_under(c)]:
        await session.write(_FILE, references=as_json(references))


async def load_carts(session: Session, tokens: Iterable[str], *, lock: bool) -> dict[str, CartRow]:
    found = await session.rows(_SELECT + ("FOR UPDATE" if lock else ""), tokens=list(tokens))
    return {row["cart_token"]: _cart_row(row) for row in found}


async def peek_at_carts(session: Session, tokens: Iterable[str]) -> dict[str, Cart]:
    """The carts alone. It locks nothing."""
    found = await session.rows(_PEEK, tokens=list(tokens))
    return {it["cart_token"]: remembered.decoded(it["cart_token"], it["cart"]) for it in found}


async def begin_cart(session: Session, token: str) -> None:
    """An empty one, unless it is there."""
    await session.write(
        f"""INSERT INTO carts (cart_token, status, cart, announced, rules, is_filed)
            VALUES (%(token)s, 'pending', %(cart)s, '[]', {_RULES}, true) ON CONFLICT DO NOTHING""",
        token=token,
        cart=BUILT_IN.encode(Cart(cart_token=token)),
    )


async def _merged(
    session: Session, carts: Sequence[tuple[Cart, str | None]], *, lock: bool
) -> list[CartRow]:
    if not carts:
        return []
    sql = _SELECT_OR_BEGIN.format(locking="FOR UPDATE" if lock else "")
    found = await session.rows(sql, tokens=list(dict.fromkeys(it.cart_token for it, _ in carts)))
    rows = {row["cart_token"]: _cart_row(row) for row in found}
    stored = {token: row.cart for token, row in rows.items() if not row.is_new}
    for cart, origin in carts:
        token = cart.cart_token
        row = rows[token]
        merged = fold_cart(token, (row.cart, cart))
        if row.rules < _RULES and not _says_more(merged, row.cart):
            merged = replace(merged, lines=row.cart.lines, ready=row.cart.ready)
        else:
            row.rules = _RULES
        if merged != row.cart:
            row.cart, row.origin, row.cart_changed = merged, origin or row.origin, True
        elif not row.is_planned:  # its calls follow from this record, and join its trace
            row.origin = origin or row.origin
    for token, row in rows.items():
        if row.cart_changed:
            row.new_references = filed_under(row.cart)
            row.new_references -= filed_under(stored[token]) if token in stored else set()
    return list(rows.values())


def _cart_row(row: dict[str, Any]) -> CartRow:
    token, checkout = row["cart_token"], _total(row["checkout"])
    if row["cart"] is None:
        return CartRow(Cart(cart_token=token), is_new=True, checkout=checkout)
    return CartRow(
        remembered.decoded(token, row["cart"]),
        row["status"],
        row["announced"],
        row["origin"],
        rules=row["rules"],
        checkout=checkout,
        is_planned=row["is_planned"],
    )


def _says_more(merged: Cart, stored: Cart) -> bool:
    """Whether Moola has changed a line or the KYC. A late Pending, say, does not."""
    before = fold_cart(stored.cart_token, [replace(stored, orders=merged.orders)])
    return (merged.lines, merged.kyc_status) != (before.lines, before.kyc_status)


def _total(checkout: tuple[int, str] | None) -> Total | None:
    return checkout and Total(to_major(*checkout), checkout[1])


def _is_finished(row: CartRow, book: Book) -> bool:
    entity = entity_of(row.cart.cart_token)
    # A person who takes a cart over must not thereby have it judged, and posted, by newer rules.
    own = [review for review in book.reviews_of(entity).values() if HANDLED not in review.choices]
    is_asked = any(it.choice is None or it.id in book.changed_reviews for it in own)
    calls = (effect.state for effect in book.effects_of(entity).values())
    return row.status == "recorded" and not is_asked and set(calls) <= {"done", "cancelled"}


__getattr__ = moved(__name__, "paystream.carts.links", "keep_unlinked_orders")
