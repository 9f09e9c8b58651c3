"""A sale and a machine, for reading."""

from datetime import UTC, datetime
from typing import Any

from msgspec.structs import asdict

from paystream.db.database import Session
from paystream.effects.operator import history
from paystream.effects.store import load_book
from paystream.errors import NotFoundError
from paystream.vending.machines import entity_of_machine, machine_by_id, machine_json
from paystream.vending.plan import LAST_LOOK, WATCH, key_of
from paystream.vending.store import find_sale

_UNSHOWN = ("qr_data", "cancel_at", "release_until")


async def sale_story(session: Session, reference: str) -> dict[str, Any]:
    sale = await find_sale(session, "reference", reference)
    if sale is None:
        raise NotFoundError(f"there is no sale {reference!r}")
    book = await load_book(session, [sale.entity], lock=False)
    effects = book.effects_of(sale.entity)
    # These two only mark time, unless they have failed.
    timers = (effects.get(key_of(kind, sale)) for kind in (WATCH, LAST_LOOK))
    quiet = [it.key for it in timers if it and it.state != "dead"]
    return {
        **{name: value for name, value in asdict(sale).items() if name not in _UNSHOWN},
        "waiting_for": [
            *(["the buyer to pay"] if sale.is_open and sale.order_id else []),
            *(["the machine's dispense result"] if sale.may_dispense(datetime.now(UTC)) else []),
            *(it for it in book.open_work(sale.entity) if not any(key in it for key in quiet)),
        ],
        "history": [it for it in await history(session, sale.entity) if _is_news(it)],
    }


async def machine_story(session: Session, machine_id: str) -> dict[str, Any]:
    machine = await machine_by_id(session, machine_id)
    prices = machine.prices_minor or {}
    slots = await session.rows(
        "SELECT slot, report, at FROM machine_slots WHERE machine_id = %(id)s ORDER BY slot",
        id=machine_id,
    )
    return machine_json(machine) | {
        "prices_minor": [{"slot": slot, "price_minor": price} for slot, price in prices.items()],
        "waiting_for": [],
        "slots": [{"slot": it["slot"], **it["report"], "at": it["at"]} for it in slots],
        "sales": await session.rows(
            """SELECT reference, status, amount_minor, currency, slot, dispense, created_at
               FROM payment_operations WHERE machine_id = %(id)s
               ORDER BY created_at DESC LIMIT 50""",
            id=machine_id,
        ),
        "history": await history(session, entity_of_machine(machine_id)),
    }


def _is_news(entry: dict[str, Any]) -> bool:
    return not (entry["event"] == "call pending" and f":{WATCH}:" in entry["subject"])
