"""Replaying a stretch of the log, beside the running consumers.

A replay reads the topics in another order than the live run did, so on the way it can hold a cart
that never existed: approved, say, with the decline not yet read. It therefore folds everything to
the end in a scratch store first, and only then hands whole carts on. The stretch only says which
carts those are: each is folded from the whole log, since its decline may lie before the stretch.
"""

import asyncio
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from itertools import islice
from tempfile import TemporaryDirectory
from typing import Any, TypeVar

from rocksdict import Options, Rdict

from paystream.carts.join import join
from paystream.carts.links import keep_unlinked_orders
from paystream.carts.plan import FLOW, entity_of
from paystream.carts.store import CartPlanner
from paystream.db.database import Session
from paystream.effects.book import Entry
from paystream.effects.model import Decision
from paystream.effects.store import add_journal_entries
from paystream.errors import OperatorError
from paystream.kafka.reader import Committed, Start, Stretch, find_stretch, read_stretch
from paystream.kafka.record import Record
from paystream.resources import Resources
from schemas.codec import Codec
from schemas.events import Cart, FluidOrder
from schemas.topics import (
    CART_FRAGMENTS,
    FLUID_ORDERS,
    JOIN_SOURCES,
    JOIN_TABLES,
    MOOLA_CARTS,
    ORDER_LINKS,
    READERS,
    VETOES,
    Publication,
    Topic,
)

T = TypeVar("T")

CONSUMERS = ("streams", "bydesign", VETOES)
MAX_LISTED = 1000


@dataclass
class Replayed:
    records: int = 0
    unreadable: int = 0
    carts: int = 0
    counts: Counter[str] = field(default_factory=Counter)
    """Effects by state: `new`, or the state that an existing one is in."""
    effects: list[dict[str, str]] = field(default_factory=list)
    """Up to `MAX_LISTED` of each state."""


async def replay(
    services: Resources,
    consumer: str,
    start: Start,
    *,
    cart_token: str | None = None,
    decision: Decision | None = None,
    on_progress: Callable[[int], None] = lambda _: None,
) -> Replayed:
    """Without a decision it is a dry run: it reports, and changes nothing."""
    if consumer not in CONSUMERS:
        raise OperatorError(f"replay takes one of these consumers: {', '.join(CONSUMERS)}")
    report = Replayed()
    with TemporaryDirectory(prefix="paystream-replay-") as folder:
        scratch = _Scratch(folder, services.codec)
        try:
            await asyncio.to_thread(_fold, services, consumer, start, scratch, report, on_progress)
            for carts in _batches(scratch.rows(MOOLA_CARTS, cart_token)):
                await _preview(services, carts, report)
                if decision:
                    await _hand_on(services, consumer, carts, [])
            if decision and cart_token is None:
                for orders in _batches(scratch.rows(FLUID_ORDERS)):
                    await _hand_on(services, consumer, [], orders)
        finally:
            scratch.close()
    if decision:
        entity = entity_of(cart_token) if cart_token and report.carts else "replay"
        await note_replay(services, entity, consumer, start, decision)
    return report


async def note_replay(
    services: Resources, entity: str, consumer: str, start: Start, decision: Decision
) -> None:
    entry = Entry(entity, consumer, f"replayed from {start}", decision.reason, decision.actor)
    async with services.database.session() as session:
        await add_journal_entries(session, [entry])


def _fold(
    services: Resources,
    consumer: str,
    start: Start,
    scratch: "_Scratch",
    report: Replayed,
    on_progress: Callable[[int], None],
) -> None:
    admin, is_sink = services.admin, consumer == "bydesign"
    # What the other stage has yet to read is in neither this stage's topics nor the database.
    other = "streams" if is_sink else "bydesign"
    unread = find_stretch(admin, READERS[other], Committed(other))
    own = find_stretch(admin, JOIN_TABLES if is_sink else JOIN_SOURCES, start, is_typed=True)
    if not any(own.values()):
        return
    firsts = admin.beginnings(admin.partitions(JOIN_TABLES if is_sink else JOIN_SOURCES))
    before: Stretch = {
        place: range(firsts[place], min(asked.start, asked.stop)) for place, asked in own.items()
    }
    read = 0
    for stretch, is_asked_for in ((unread | before, False), (own, True)):
        for batch in _batches(read_stretch(services.settings, stretch), 2000):
            unreadable = scratch.fold(batch, chooses=is_asked_for)
            on_progress(read := read + len(batch))
            if is_asked_for:
                report.records += len(batch)
                report.unreadable += unreadable


async def _preview(services: Resources, carts: list[Cart], report: Replayed) -> None:
    async with services.database.session() as session:
        book, _ = await CartPlanner(services.settings).preview(session, carts)
    report.carts += len(carts)
    for cart in carts:
        for effect in book.effects_of(entity_of(cart.cart_token)).values():
            state = "new" if (effect.entity, effect.key) in book.new_effects else effect.state
            report.counts[state] += 1
            if report.counts[state] <= MAX_LISTED:
                report.effects.append({"key": effect.key, "entity": effect.entity, "state": state})


async def _hand_on(
    services: Resources, consumer: str, carts: list[Cart], orders: list[FluidOrder]
) -> None:
    if consumer == "streams":
        await services.publisher.publish(
            [
                *(Publication(CART_FRAGMENTS, cart.cart_token, cart) for cart in carts),
                *(Publication(ORDER_LINKS, order.fluid_order_id, order) for order in orders),
            ]
        )

    async def write(session: Session) -> None:
        planner = services.planners[FLOW]
        assert isinstance(planner, CartPlanner)
        await planner.receive(session, [(cart, None) for cart in carts], replan=True)
        await keep_unlinked_orders(session, orders)

    await services.database.atomically(write)


class _Scratch:
    """The join's two tables, on disk so that memory does not grow with the log."""

    def __init__(self, folder: str, codec: Codec) -> None:
        self._codec = codec
        self._tables = {t: Rdict(f"{folder}/{t.name}", Options(raw_mode=True)) for t in JOIN_TABLES}
        self._chosen = {
            t: Rdict(f"{folder}/chosen-{t.name}", Options(raw_mode=True)) for t in JOIN_TABLES
        }

    def fold(self, batch: list[Record], *, chooses: bool) -> int:
        """Returns how many were unreadable. With `chooses`, the rows that it touches are listed."""
        unreadable = 0
        while batch:
            step = join(batch, lambda table, key: self._tables[table].get(key), self._codec)
            unreadable += len(step.dead_letters)
            for table, key, value in step.rows:
                self._tables[table].put(key, value)
                if chooses:
                    self._chosen[table].put(key, b"1")
            batch = [
                Record(topic, 0, 0, 0, None, self._codec.encode(event))
                for topic, _, event in step.forwarded
            ]
        return unreadable

    def rows(self, table: Topic[Any], only: str | None = None) -> Iterator[Any]:
        chosen = self._chosen[table]
        for key in chosen.keys() if only is None else [only.encode()]:
            if key in chosen:
                yield self._codec.decode(table.record, self._tables[table][key])

    def close(self) -> None:
        for table in (*self._tables.values(), *self._chosen.values()):
            table.close()


def _batches(items: Iterable[T], size: int = 500) -> Iterator[list[T]]:
    remaining = iter(items)
    while batch := list(islice(remaining, size)):
        yield batch
