"""Calls with their own amount and order, whichever flow made them."""

from collections import defaultdict
from collections.abc import Collection, Iterable

import msgspec

from paystream.catalogue import BUILT_IN
from paystream.db.database import Session
from paystream.declaration import Flow
from paystream.effects.calls import Call, Describe
from paystream.effects.model import Effect
from paystream.effects.operator import Which, find_effects
from paystream.effects.rows import EffectRow
from paystream.errors import UnusableError, describe
from paystream.flows import describers
from paystream.logs import log


class ListedCall(EffectRow):
    """For a Save, `order` is ByDesign's and `line` is Moola's. The amount is this call's own."""

    order: str | None
    line: str | None
    amount_minor: int | None
    currency: str | None


async def list_calls(
    session: Session, which: Which, limit: int, after: int = 0, flows: Iterable[Flow] = BUILT_IN
) -> list[ListedCall]:
    rows = await find_effects(session, which, limit, after)
    calls = await calls_by_key(session, [row["key"] for row in rows], flows)
    return [
        {
            **row,
            "order": (call := calls[row["key"]]).order,
            "line": call.line,
            "amount_minor": call.amount_minor,
            "currency": call.currency,
        }
        for row in rows
    ]


async def calls_by_key(
    session: Session, keys: Collection[str], flows: Iterable[Flow]
) -> dict[str, Call]:
    return dict.fromkeys(keys, Call()) | await calls_of(session, await stored(session, keys), flows)


async def stored(session: Session, keys: Collection[str]) -> list[Effect]:
    """What does not change about these effects, read without a lock. Their states are left out."""
    sql = """SELECT key, flow, entity, receiver, kind, request, result FROM effects
             WHERE key = ANY(%(keys)s)"""
    keys = [key for key in keys if key.isprintable()]
    return await session.structs(Effect, sql, keys=keys) if keys else []


async def calls_of(
    session: Session, effects: Iterable[Effect], flows: Iterable[Flow]
) -> dict[str, Call]:
    calls: dict[str, Call] = {}
    known = describers(flows)
    for flow, its_own in by_flow(effects).items():
        calls |= {effect.key: Call() for effect in its_own}
        if flow in known:
            calls |= await _described(session, known[flow], its_own)
    return calls


def by_flow(effects: Iterable[Effect]) -> dict[str, list[Effect]]:
    grouped: defaultdict[str, list[Effect]] = defaultdict(list)
    for effect in effects:
        grouped[effect.flow].append(effect)
    return dict(sorted(grouped.items()))


async def _described(session: Session, tell: Describe, effects: list[Effect]) -> dict[str, Call]:
    """A request that cannot be read, such as an erased one, must not take the whole list down."""
    try:
        return dict(await tell(session, effects))
    except (msgspec.DecodeError, UnusableError, LookupError, ValueError) as error:
        if len(effects) == 1:
            log.warning("call not described", effect=effects[0].key, error=describe(error))
            return {}
    return {
        key: call
        for effect in effects
        for key, call in (await _described(session, tell, [effect])).items()
    }
