"""Replaying a stretch of the log, beside the running consumers.

A replay reads the topics in another order than the live run did, so on the way it can hold a cart
that never existed: approved, say, with the decline not yet read. It therefore folds everything to
the end in a scratch store first, and only then hands whole carts on.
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
from paystream.carts.plan import entity_of
from paystream.carts.store import CartPlanner, keep_unlinked_orders
from paystream.db.database import Session
from paystream.effects.book import Entry
from paystream.effects.model import Decision
from paystream.effects.store import add_journal_entries
from paystream.errors import OperatorError
from paystream.flows import cart_planner
from paystream.kafka.reader import Start, read_log
from paystream.kafka.record import Record
from paystream.services import Services
from schemas.codec import Codec
from schemas.events import Cart, FluidOrder
from schemas.topics import (
    CART_FRAGMENTS,
    FLUID_ORDERS,
    JOIN_TABLES,
    MOOLA_CARTS,
    ORDER_LINKS,
    READERS,
    Publication,
    Topic,
)

T = TypeVar("T")

CONSUMERS = ("streams", "bydesign")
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
    services: Services,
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
            records = read_log(services.settings, READERS[consumer], start)
            await asyncio.to_thread(scratch.fold, records, report, on_progress)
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
    services: Services, entity: str, consumer: str, start: Start, decision: Decision
) -> None:
    entry = Entry(entity, consumer, f"replayed from {start}", decision.reason, decision.actor)
    async with services.database.session() as session:
        await add_journal_entries(session, [entry])


async def _preview(services: Services, carts: list[Cart], report: Replayed) -> None:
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
    services: Services, consumer: str, carts: list[Cart], orders: list[FluidOrder]
) -> None:
    if consumer == "streams":
        await services.publisher.publish(
            [
                *(Publication(CART_FRAGMENTS, cart.cart_token, cart) for cart in carts),
                *(Publication(ORDER_LINKS, order.fluid_order_id, order) for order in orders),
            ]
        )

    async def write(session: Session) -> None:
        planner = cart_planner(services.settings)
        await planner.receive(session, [(cart, None) for cart in carts], replan=True)
        await keep_unlinked_orders(session, orders)

    await services.database.atomically(write)


class _Scratch:
    """The join's two tables, on disk so that memory does not grow with the log."""

    def __init__(self, folder: str, codec: Codec) -> None:
        self._codec = codec
        self._tables = {t: Rdict(f"{folder}/{t.name}", Options(raw_mode=True)) for t in JOIN_TABLES}

    def fold(
        self, records: Iterable[Record], report: Replayed, on_progress: Callable[[int], None]
    ) -> None:
        for batch in _batches(records, 2000):
            report.records += len(batch)
            on_progress(report.records)
            while batch:
                step = join(batch, lambda table, key: self._tables[table].get(key), self._codec)
                report.unreadable += len(step.dead_letters)
                for table, key, value in step.rows:
                    self._tables[table].put(key, value)
                batch = [
                    Record(topic, 0, 0, 0, None, self._codec.encode(event))
                    for topic, _, event in step.forwarded
                ]

    def rows(self, table: Topic[Any], only: str | None = None) -> Iterator[Any]:
        stored = self._tables[table]
        for value in stored.values() if only is None else [stored.get(only.encode())]:
            if value is not None:
                yield self._codec.decode(table.record, value)

    def close(self) -> None:
        for table in self._tables.values():
            table.close()


def _batches(items: Iterable[T], size: int = 500) -> Iterator[list[T]]:
    remaining = iter(items)
    while batch := list(islice(remaining, size)):
        yield batch
