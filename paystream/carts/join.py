"""One step of the join: a batch of records and two tables give the writes to make.

The stream worker and `replay` both run this. It reads the tables and changes nothing itself.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

from paystream.carts.fold import fold_cart, fold_order
from paystream.errors import UnusableError, describe
from paystream.kafka.record import Record
from schemas.codec import Codec, UndecodableError
from schemas.events import Cart, DeadLetter, FluidEvent, FluidOrder
from schemas.topics import (
    CART_FRAGMENTS,
    FLUID_ORDERS,
    MOOLA_CARTS,
    ORDER_LINKS,
    Publication,
    Topic,
)

CONSUMER = "streams"
MAX_ROW_BYTES = 512 << 10

ReadRow = Callable[[Topic[Any], bytes], bytes | None]


@dataclass
class Step:
    rows: list[tuple[Topic[Any], bytes, bytes]] = field(default_factory=list)
    """Table, key and new value: one write for a key, however many records touched it."""
    ready: set[bytes] = field(default_factory=set)
    """The carts among them that the sink can act on."""
    forwarded: list[Publication] = field(default_factory=list)
    """What the other table must hear of, under its own key."""
    dead_letters: list[DeadLetter] = field(default_factory=list)
    traces: list[tuple[list[bytes], list[str]]] = field(default_factory=list)
    """For each row with traced records: the keys written because of them, and their traces."""
    erased: list[tuple[Topic[Any], bytes]] = field(default_factory=list)
    """The rows whose older versions hold what has now been erased."""


def join(records: Iterable[Record], read: ReadRow, codec: Codec) -> Step:
    step = Step()
    touched: defaultdict[tuple[Topic[Any], str], list[tuple[Record, Any]]] = defaultdict(list)
    for record in records:
        if record.is_tombstone:
            continue
        try:
            event = codec.decode(record.topic.record, record.value)
            touched[row_of(event)].append((record, event))
        except (UndecodableError, UnusableError) as error:
            step.dead_letters.append(record.dead_letter(CONSUMER, str(error)))

    for (table, key), arrivals in touched.items():
        row = _stored(table, read(table, key.encode()), codec)
        held_a_person = row is not None and not row.erased
        try:
            row, value = _fold(table, key, row, [event for _, event in arrivals], codec)
        except Exception:  # whatever the cause, one event must not block its partition
            row, value = _fold_one_by_one(table, key, row, arrivals, codec, step)
        if value is not None:
            # Written even if nothing changed: the last write of it may never have been read.
            step.rows.append((table, key.encode(), value))
            if getattr(row, "ready", False):
                step.ready.add(key.encode())
            if held_a_person and row.erased:
                step.erased.append((table, key.encode()))
            step.forwarded += (forwarded := _for_the_other_table(row, arrivals))
            if traces := [record.trace for record, _ in arrivals if record.trace]:
                keys = [key, *(it.key for it in forwarded if it.topic is CART_FRAGMENTS)]
                step.traces.append(([it.encode() for it in keys], traces))
    return step


def row_of(event: Any) -> tuple[Topic[Any], str]:
    """The table and key of an event. The record's own key is not trusted to say."""
    if token := getattr(event, "cart_token", None):
        return MOOLA_CARTS, token
    if event.fluid_order_id:
        return FLUID_ORDERS, event.fluid_order_id
    raise UnusableError("the event has neither a cart token nor an order id")


def merge_order_rows(codec: Codec, older: bytes, newer: bytes) -> bytes:
    parts = [row for value in (older, newer) if (row := _stored(FLUID_ORDERS, value, codec))]
    return codec.encode(fold_order(parts[0].fluid_order_id, parts)) if parts else newer


def _stored(table: Topic[Any], value: bytes | None, codec: Codec) -> Any:
    if value is None:
        return None
    try:
        return codec.decode(table.record, value)
    except UndecodableError:
        # A foreign write to the changelog. The sink dead-letters it, and still has the whole cart.
        return None


def _fold(
    table: Topic[Any], key: str, row: Any, events: list[Any], codec: Codec
) -> tuple[Any, bytes | None]:
    parts = events if row is None else [row, *events]
    folded = fold_cart(key, parts) if table is MOOLA_CARTS else fold_order(key, parts)
    value = codec.encode(folded)
    if len(value) > MAX_ROW_BYTES:
        raise UnusableError(f"with this event, {key} would be over {MAX_ROW_BYTES >> 10} KiB")
    return folded, value


def _fold_one_by_one(
    table: Topic[Any],
    key: str,
    row: Any,
    arrivals: list[tuple[Record, Any]],
    codec: Codec,
    step: Step,
) -> tuple[Any, bytes | None]:
    value = None
    for record, event in arrivals:
        try:
            row, value = _fold(table, key, row, [event], codec)
        except Exception as error:
            step.dead_letters.append(record.dead_letter(CONSUMER, describe(error)))
    return row, value


def _for_the_other_table(
    row: Cart | FluidOrder, arrivals: list[tuple[Record, Any]]
) -> list[Publication]:
    if isinstance(row, FluidOrder):
        tokens = row.cart_tokens if row.events else ()
        return [Publication(CART_FRAGMENTS, t, fold_cart(t, row.events)) for t in tokens]
    heard_at: dict[str, int] = {}
    for _, event in arrivals:
        if isinstance(event, FluidEvent) and (order_id := event.fluid_order_id):
            heard_at[order_id] = max(event.received_at, heard_at.get(order_id, 0))
    links = (
        FluidOrder(fluid_order_id=order_id, cart_tokens=(row.cart_token,), updated_at=at)
        for order_id, at in heard_at.items()
    )
    return [Publication(ORDER_LINKS, link.fluid_order_id, link) for link in links]
