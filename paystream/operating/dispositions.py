"""The dispositions of any entities' payments, as their flows derive them and as people see them."""

from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import replace
from datetime import datetime
from typing import Literal, TypedDict

from paystream.catalogue import flows_of
from paystream.db.database import Session, translated_errors
from paystream.disposers import Disposer
from paystream.disposition import (
    HANDLED,
    Disposed,
    Finished,
    NeedsPerson,
    Waiting,
    at_present,
)
from paystream.effects.book import Book
from paystream.effects.operator import Planners
from paystream.effects.store import reviews_of
from paystream.errors import OperatorError, SetupError, UnavailableError, describe
from paystream.flows import disposers
from paystream.logs import log
from paystream.operating.lists import listed_among
from paystream.settings import Settings
from paystream.times import to_datetime, to_micros

_CALLS_BEHIND = """
    SELECT e.key, e.flow FROM open_payments p, jsonb_array_elements_text(p.calls) AS call, effects e
    WHERE p.listed_as = %(id)s AND e.key = call AND e.state NOT IN ('done', 'cancelled')
"""


class DispositionRow(TypedDict):
    """`detail` says why it is finished, what it waits for, or what a person must decide."""

    payment: str
    disposition: Literal["finished", "waiting", "needs a person"]
    detail: str
    amount_minor: int | None
    currency: str | None
    deadline: datetime | None


async def dispositions_of(
    session: Session, settings: Settings, entities: Collection[str]
) -> list[Disposed]:
    """It only reads. An entity that is no payment's gives nothing."""
    found = await derive(session, settings, disposers(flows_of(settings)), entities)
    return await as_it_stands(session, settings, found, await reviews_on(session, entities))


async def derive(
    session: Session, settings: Settings, known: Mapping[str, Disposer], entities: Collection[str]
) -> list[Disposed]:
    ids: defaultdict[str, list[str]] = defaultdict(list)
    for prefix, _, rest in (entity.partition(":") for entity in entities):
        if prefix in known:
            ids[prefix].append(rest)
    return [it for prefix in ids for it in await known[prefix].read(session, settings, ids[prefix])]


async def derive_each(
    session: Session, settings: Settings, known: Mapping[str, Disposer], entities: list[str]
) -> list[Disposed]:
    """A payment that its flow cannot judge is for a person, and holds up no other."""
    try:
        with translated_errors():
            async with session.savepoint():
                return await derive(session, settings, known, entities)
    except (UnavailableError, SetupError):
        raise
    except Exception as error:
        if middle := len(entities) // 2:
            first = await derive_each(session, settings, known, entities[:middle])
            return first + await derive_each(session, settings, known, entities[middle:])
        log.error("payment not judged", entity=entities[0], error=describe(error))
        fault = NeedsPerson(f"it cannot be judged: {describe(error)}", "Check it by hand")
        return [Disposed(entities[0], "payment", None, None, fault)]


async def reviews_on(session: Session, entities: Collection[str]) -> Book:
    book = await reviews_of(session, *entities)
    book.now = to_micros(await session.value("SELECT now()"))
    return book


async def as_it_stands(
    session: Session, settings: Settings, derived: list[Disposed], reviews: Book
) -> list[Disposed]:
    """With deadlines and people's decisions applied. No flow's word that it is listed is taken."""
    now = to_datetime(reviews.now)
    claimed = [it.disposition for it in derived if isinstance(it.disposition, NeedsPerson)]
    ids = [it.listed_as for it in claimed if it.listed_as]
    listed = await listed_among(session, ids, flows_of(settings))
    standing = []
    for disposed in derived:
        state = at_present(disposed.disposition, now)
        if isinstance(state, NeedsPerson) and state.listed_as not in listed:
            state = replace(state, listed_as=None)
            review = reviews.review_of(disposed.entity, matter_of(disposed, state))
            state = (
                Finished("a person has handled it")
                if review and review.choice == HANDLED
                else state
            )
        standing.append(replace(disposed, disposition=state))
    return standing


def matter_of(disposed: Disposed, state: NeedsPerson) -> object:
    """A person's word covers neither another cause nor another amount."""
    return (
        "disposition",
        disposed.payment,
        state.reason,
        disposed.amount_minor,
        disposed.words_heard,
    )


def as_row(disposed: Disposed) -> DispositionRow:
    row: DispositionRow = {
        "payment": disposed.payment,
        "disposition": "finished",
        "detail": "",
        "amount_minor": disposed.amount_minor,
        "currency": disposed.currency,
        "deadline": None,
    }
    match disposed.disposition:
        case Finished(why):
            row["detail"] = why
        case Waiting(what, _, deadline):
            row |= {"disposition": "waiting", "detail": what, "deadline": deadline}
        case NeedsPerson(reason):
            row |= {"disposition": "needs a person", "detail": reason}
    return row


async def check_no_call_is_left(session: Session, planners: Planners, review_id: str) -> None:
    """What a person has paid or refunded by hand must not then go out by itself as well."""
    for call in await session.rows(_CALLS_BEHIND, id=review_id):
        if planners[call["flow"]].allows_cancelling:
            raise OperatorError(
                f"{call['key']} could still be sent: end it with `paystream effects cancel` first"
            )
