"""One payment's timeline: its webhooks, its changes of state and its outside calls, in order."""

import asyncio
from collections.abc import Iterator
from datetime import datetime
from typing import Any, Literal, NamedTuple

from paystream.billing import notices
from paystream.billing import rules as billing
from paystream.carts.fold import latest
from paystream.carts.store import load_carts
from paystream.carts.story import state_changes, webhooks_of
from paystream.checkout.store import look_at
from paystream.db.database import Session
from paystream.effects.book import letter_id
from paystream.errors import SetupError, UnavailableError
from paystream.kafka.finder import Wanted
from paystream.money import to_major
from paystream.operating.lists import needing_a_person
from paystream.operating.search import Match
from paystream.operating.stories import Story, tell, the_one
from paystream.orders.intents import entity_of_attempt
from paystream.privacy import initials
from paystream.services import Services
from paystream.times import to_datetime
from schemas.events import Cart, Inbound
from schemas.topics import TOPICS

MAX_MOMENTS = 500

_ORDER = ("webhook", "call", "operator", "state")
_AS_MOMENTS = ("history", "log", "decisions", "entries", "waiting_for", "reviews")
_PAUSED = """
    SELECT name FROM receivers WHERE paused_at IS NOT NULL AND name = ANY(ARRAY(
        SELECT receiver FROM effects WHERE entity = ANY(%(entities)s) AND due_at <= now()))
"""


class Moment(NamedTuple):
    at: datetime
    kind: Literal["webhook", "call", "operator", "state"]
    what: str
    detail: str | None = None
    position: str | None = None
    """A webhook's `topic:partition:offset`."""
    actor: str | None = None
    key: str | None = None
    """Of the effect or the review."""


async def timeline(services: Services, reference: str) -> dict[str, Any]:
    """It shows no card data, and of a person only the initials."""
    async with services.database.session() as session:
        match = await the_one(session, services.settings, reference)
        story = await tell(session, services.settings, match)
        entities = await _entities(session, match, story)
        moments = [*await _journal(session, entities), *await _notices(session, entities)]
        carts = await load_carts(session, [match.id] if match.kind == "cart" else [], lock=False)
        letters = [f"letter:{it}" for it in await _letters(session, entities)]
        paused = await session.rows(_PAUSED, entities=entities)
        decisions = await needing_a_person(session, entities=entities + letters)
    moments += _own_records(story)
    for row in carts.values():
        moments += await _cart_moments(services, row.cart, story["status"], moments)
        story["payer"] = initials(latest(row.cart.payments, "payer_name"))
    moments.sort(key=lambda it: (it.at, _ORDER.index(it.kind)))
    entries = story.get("entries")  # a wallet's newest, numbered from 1
    shown = {name: value for name, value in story.items() if name not in _AS_MOMENTS}
    return {
        "kind": match.kind,
        "id": match.id,
        "waiting_for": [
            *story["waiting_for"],
            *(f"a resume: {it['name']} is paused" for it in paused),
        ],
        "decisions": decisions.rows,
        "facts": {k: v for k, v in shown.items() if not isinstance(v, list)},
        "tables": {k: v for k, v in shown.items() if isinstance(v, list) and v},
        "moments": [moment._asdict() for moment in moments[-MAX_MOMENTS:]],
        "is_cut": len(moments) > MAX_MOMENTS or bool(entries and entries[-1]["version"] > 1),
    }


async def _entities(session: Session, match: Match, story: Story) -> list[str]:
    """The names under which the journal knows this thing's parts."""
    if match.kind == "cart":
        checkout = await look_at(session, match.id)
        return [match.reference, *([f"checkout:{match.id}", checkout[0].payer] if checkout else [])]
    if match.kind == "user":
        return [billing.entity_of(match.id), notices.entity_of(match.id)]
    if match.kind == "order":
        names = ("id", "attempt_ref", "provider_ref")
        attempts = {
            entity_of_attempt(p["provider"], p[n]) for p in story["payments"] for n in names if p[n]
        }
        return [match.reference, *attempts]
    if match.kind == "payment":
        subject = f"wallet-payment:{match.id}"
        sql = "SELECT 'transaction:' || id AS it FROM payment_transactions WHERE subject = %(it)s"
        return [subject, *(row["it"] for row in await session.rows(sql, it=subject))]
    if match.kind == "sale":
        return [match.reference, f"mercadopago-order:{story['order_id']}"]
    return [match.reference]


async def _journal(session: Session, entities: list[str]) -> Iterator[Moment]:
    rows = await session.rows(
        """SELECT j.*, (SELECT receiver || ' ' || kind FROM effects WHERE key = j.subject) AS call,
                  EXISTS (SELECT FROM reviews WHERE id = j.subject) AS is_review
           FROM unnest(%(entities)s::text[]) AS name, LATERAL (
               SELECT * FROM journal WHERE entity = name ORDER BY seq DESC LIMIT %(limit)s) j
           ORDER BY j.seq""",
        entities=entities,
        limit=MAX_MOMENTS + 1,
    )
    # A poll says the same thing many times over.
    said = {
        (it["subject"], it["event"], it["detail"], it["event"] == "call pending" or it["seq"]): it
        for it in rows
    }
    return map(_moment, said.values())


def _moment(entry: dict[str, Any]) -> Moment:
    at, subject, event, detail = (entry[name] for name in ("at", "subject", "event", "detail"))
    if event == "webhook":
        return Moment(at, "webhook", subject, position=detail)
    key = subject if entry["call"] or entry["is_review"] else None
    name = (entry["call"] or subject).removeprefix("shop-").replace("_", " ")
    what = event if entry["is_review"] else f"{name}: {event.removeprefix('call ')}"
    if entry["actor"]:
        return Moment(at, "operator", what, detail, actor=entry["actor"], key=key)
    is_call = event.startswith(("call ", "lookup "))
    return Moment(at, "call" if is_call else "state", what, detail, key=key)


async def _notices(session: Session, entities: list[str]) -> list[Moment]:
    """Where a webhook is only a hint, each one has an effect that asks the provider."""
    rows = await session.rows(
        """SELECT created_at, receiver, origin FROM effects
           WHERE entity = ANY(%(entities)s) AND flow IN ('orders', 'vending')
             AND origin IS NOT NULL""",
        entities=entities,
    )
    return [
        Moment(
            it["created_at"],
            "webhook",
            f"{it['receiver'].removeprefix('shop-')} notification",
            position=it["origin"],
        )
        for it in rows
        if issubclass(TOPICS[it["origin"].partition(":")[0]].record, Inbound)
    ]


async def _letters(session: Session, entities: list[str]) -> list[str]:
    sql = "SELECT key, sends FROM effects WHERE entity = ANY(%(entities)s) AND state = 'dead'"
    return [letter_id(it["key"], it["sends"]) for it in await session.rows(sql, entities=entities)]


def _own_records(story: Story) -> Iterator[Moment]:
    """An order's log and a wallet's entries."""
    for it in story.get("log", ()):
        if it["outcome"] == "no_change":
            continue
        change = f"{it['old_status'] or 'new'} → {it['new_status']}" if it["new_status"] else None
        yield Moment(it["at"], "state", f"{it['provider']} {it['route']}: {it['outcome']}", change)
    for it in story.get("entries", ()):
        amount, balance = (
            to_major(it[name], story["currency"])
            for name in ("amount_minor", "balance_after_minor")
        )
        yield Moment(
            it["created_at"], "state", f"{it['kind']} of {amount}: balance {balance}", it["reason"]
        )


async def _cart_moments(
    services: Services, cart: Cart, status: str, known: list[Moment]
) -> list[Moment]:
    webhooks = webhooks_of(cart)[-MAX_MOMENTS:]
    wanted = [Wanted(it.topic, it.key, it.event.event_id, it.event.received_at) for it in webhooks]
    try:
        positions = await asyncio.to_thread(lambda: services.finder.positions(wanted))
    except (SetupError, UnavailableError):
        positions = {}
    moments = [
        Moment(
            to_datetime(it.event.received_at),
            "webhook",
            it.subject,
            it.detail,
            positions.get(it.event.event_id, it.topic.name),
        )
        for it in webhooks
    ]
    saves = [it for it in known if (it.key or "").startswith("bydesign:save:")]
    for micros, state in state_changes(cart):
        if not saves or to_datetime(micros) <= saves[0].at:
            moments.append(Moment(to_datetime(micros), "state", f"cart: {state}"))
    if saves and status in ("recording", "recorded", "failed"):
        moments.append(Moment(saves[-1].at, "state", f"cart: {status}"))
    return moments
