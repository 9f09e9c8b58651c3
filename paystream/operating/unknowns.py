"""Many unknown outcomes at once. A preview does the same work, and rolls it back."""

from collections import Counter
from collections.abc import Awaitable, Callable, Sequence
from typing import Literal, TypedDict

from msgspec.structs import replace

from paystream.db.database import Session
from paystream.effects.book import Entry
from paystream.effects.calls import Call
from paystream.effects.model import Decision, Effect
from paystream.effects.operator import (
    Which,
    check_result,
    check_result_is_unused,
    find_effects,
    settle_in,
)
from paystream.effects.rulings import MAX_RULINGS, BadRowsError, Ruling, is_news
from paystream.effects.store import add_journal_entries
from paystream.effects.transitions import looked_up_again
from paystream.errors import OperatorError, UnusableError
from paystream.ids import new_id
from paystream.money import in_words
from paystream.operating.call_sheets import write_sheet
from paystream.operating.calls import by_flow, calls_of, list_calls, stored
from paystream.operating.restore import last_restore
from paystream.services import Services

Step = Literal["done", "not done", "look up"]

MAX_SHEET_ROWS = 20_000

_STEPS: dict[bool, Step] = {True: "done", False: "not done"}
_UNCHECKED = "its lookups have not ended"
_DECIDED = "it is decided already"
_WHY_NOT_ASKED = {
    "resends": "asking would send it again: check at the receiver, and decide",
    "impossible": "the receiver cannot be asked: check there, and decide",
}


class BatchRow(TypedDict):
    """`left` says why the step changes nothing, if so."""

    key: str
    step: Step
    left: str | None
    caution: str | None
    result: str | None
    order: str | None
    line: str | None
    amount_minor: int | None
    currency: str | None


class Batch(TypedDict):
    """`audit` is the thing in the audit log. A preview has none, nor has a batch that is idle."""

    summary: str
    changed: int
    audit: str | None
    rows: list[BatchRow]


class _PreviewedError(Exception):
    def __init__(self, batch: Batch) -> None:
        self.batch = batch


async def sheet_of(services: Services, which: Which) -> bytes:
    async with services.database.report() as session:
        rows = await list_calls(session, which, MAX_SHEET_ROWS + 1, flows=services.flows)
        if len(rows) > MAX_SHEET_ROWS:
            raise UnusableError(f"over {MAX_SHEET_ROWS} calls match: narrow the filter")
        return write_sheet(rows, await last_restore(session))


async def resolve_many(
    services: Services, rulings: Sequence[Ruling], decision: Decision, *, dry_run: bool
) -> Batch:
    _check_size(rulings)

    async def work(session: Session, batch: str) -> list[BatchRow]:
        effects = await stored(session, [ruling.key for ruling in rulings])
        calls, restore = (
            await calls_of(session, effects, services.flows),
            await last_restore(session),
        )
        by_key, problems = _distinct(rulings, set(calls))
        news: dict[str, str | None] = {}
        results: set[str] = set()
        for flow, its_own in by_flow(effects).items():
            async with services.planners[flow].open(session, {e.entity for e in its_own}) as book:
                for effect in (book.effects_of(it.entity)[it.key] for it in its_own):
                    ruling = by_key[effect.key]
                    try:
                        check_result(ruling.happened, ruling.result)
                        if is_news(ruling, effect, restore):
                            await check_result_is_unused(session, effect, ruling.result, results)
                            settle_in(book, effect, ruling.happened, ruling.result, decision, batch)
                            news[effect.key] = _caution(ruling, effect, calls[effect.key], services)
                    except OperatorError as error:
                        problems[ruling] = str(error)
        if problems:
            raise BadRowsError([f"{it.place}: {problems[it]}" for it in rulings if it in problems])
        rows = [
            _row(key, _STEPS[it.happened], calls[key], None if key in news else _DECIDED, it.result)
            for key, it in by_key.items()
        ]
        return [row | {"caution": news.get(row["key"])} for row in rows]

    return await _as_one_entry(services, "resolved", work, decision, dry_run)


async def look_up_again(
    services: Services, selection: Sequence[str] | Which, decision: Decision, *, dry_run: bool
) -> Batch:
    async def work(session: Session, batch: str) -> list[BatchRow]:
        if isinstance(selection, Which):
            keys = [row["key"] for row in await find_effects(session, selection, MAX_RULINGS)]
        else:
            _check_size(keys := list(dict.fromkeys(selection)))
        effects = await stored(session, keys)
        calls = await calls_of(session, effects, services.flows)
        if missing := [key for key in keys if key not in calls]:
            raise BadRowsError([f"{key[:300]!r}: there is no such call" for key in missing])
        left = await _ask_again(session, services, effects, calls)
        why, who, event = decision.reason, decision.actor, "asked for another lookup"
        asked = (effect for effect in effects if not left[effect.key])
        entries = [Entry(it.entity, it.key, event, why, who, part_of=batch) for it in asked]
        await add_journal_entries(session, entries)
        return [_row(key, "look up", calls[key], left[key]) for key in keys]

    return await _as_one_entry(services, "asked about", work, decision, dry_run)


async def _ask_again(
    session: Session, services: Services, effects: list[Effect], calls: dict[str, Call]
) -> dict[str, str | None]:
    """By key: why it is left as it is, or None."""
    rows = await session.rows("SELECT name FROM receivers WHERE paused_at IS NOT NULL")
    paused = {row["name"] for row in rows}
    left: dict[str, str | None] = {}
    for flow, its_own in by_flow(effects).items():
        async with services.planners[flow].open(session, {it.entity for it in its_own}) as book:
            for effect in (book.effects_of(it.entity)[it.key] for it in its_own):
                left[effect.key] = _obstacle(effect, calls[effect.key], services, paused)
                if not left[effect.key]:
                    is_planned = effect.due_in is not None
                    book.put(replace(effect, due_in=0.0) if is_planned else looked_up_again(effect))
        # The flow's rules have run since, and may have handed it straight back to a person.
        for effect in (book.effects_of(it.entity)[it.key] for it in its_own):
            if not left[effect.key] and effect.due_in is None:
                left[effect.key] = effect.reason or f"it is {effect.state}"
    return left


def _obstacle(effect: Effect, call: Call, services: Services, paused: set[str]) -> str | None:
    if effect.state != "unknown":
        return f"it is {effect.state.replace('_', ' ')}"
    if effect.is_asked:
        return "it is being looked up just now"
    if effect.due_in is not None and not call.may_hurry:
        return f"it will be looked up by itself, in {max(effect.due_in, 0):.0f} s"
    if call.asking != "reads":
        return _WHY_NOT_ASKED[call.asking]
    if _is_asking_off(call, services):
        return f"{call.asking_needs} is off, so {_WHY_NOT_ASKED['impossible']}"
    if effect.receiver in paused:  # it would leave the list of decisions, and nobody would ask
        return f"{effect.receiver} is paused: resume it first"
    return None


def _caution(ruling: Ruling, effect: Effect, call: Call, services: Services) -> str | None:
    """Among many, a slip is likely, and a lookup that is still to come would catch it."""
    can_be_asked = call.asking == "reads" and not _is_asking_off(call, services)
    may_yet_be_found = effect.due_in is not None and can_be_asked
    return _UNCHECKED if may_yet_be_found and not ruling.happened else None


def _is_asking_off(call: Call, services: Services) -> bool:
    return bool(call.asking_needs and not getattr(services.settings, call.asking_needs.lower()))


def _check_size(chosen: Sequence[object]) -> None:
    if not chosen:
        raise OperatorError("no call was chosen")
    if len(chosen) > MAX_RULINGS:
        raise OperatorError(f"at most {MAX_RULINGS} calls go at once, and these are {len(chosen)}")


def _distinct(
    rulings: Sequence[Ruling], known: set[str]
) -> tuple[dict[str, Ruling], dict[Ruling, str]]:
    """One for each key, and what is wrong with any others."""
    by_key: dict[str, Ruling] = {}
    problems = {}
    for ruling in rulings:
        if ruling.key not in known:
            problems[ruling] = "there is no such call"
        elif by_key.setdefault(ruling.key, ruling)._replace(line=ruling.line) != ruling:
            problems[ruling] = "an earlier row says something else of it"
    return by_key, problems


def _row(key: str, step: Step, call: Call, left: str | None, result: str | None = None) -> BatchRow:
    return {
        "key": key,
        "step": step,
        "left": left,
        "caution": None,
        "result": result,
        "order": call.order,
        "line": call.line,
        "amount_minor": call.amount_minor,
        "currency": call.currency,
    }


async def _as_one_entry(
    services: Services,
    verb: str,
    work: Callable[[Session, str], Awaitable[list[BatchRow]]],
    decision: Decision,
    dry_run: bool,
) -> Batch:
    entity = f"batch:{new_id('batch')}"

    async def run(session: Session) -> Batch:
        rows = await work(session, entity)
        changed = sum(not row["left"] for row in rows)
        batch: Batch = {"summary": _summary(rows), "changed": changed, "audit": None, "rows": rows}
        if dry_run:
            raise _PreviewedError(batch)
        if changed:
            event = f"{verb} {changed} unknown outcome{'s' * (changed > 1)}"
            entry = Entry(entity, batch["summary"], event, decision.reason, decision.actor)
            await add_journal_entries(session, [entry])
            batch["audit"] = entity
        return batch

    try:
        return await services.database.atomically(run)
    except _PreviewedError as previewed:
        return previewed.batch


def _summary(rows: list[BatchRow]) -> str:
    """As `98 done (6321.00 USD), 2 to be sent again (129.00 USD)`."""
    parts = []
    labels = {"done": "done", "not done": "to be sent again", "look up": "to be looked up"}
    for step, label in labels.items():
        taken = [row for row in rows if row["step"] == step and not row["left"]]
        sums: Counter[str] = Counter()
        for row in taken:
            sums[row["currency"] or ""] += row["amount_minor"] or 0
        money = " and ".join(filter(None, (in_words(sums[it], it) for it in sorted(sums))))
        parts += [f"{len(taken)} {label}" + f" ({money})" * bool(money)] * bool(taken)
    left = sum(bool(row["left"]) for row in rows)
    summary = ", ".join(parts + [f"{left} unchanged"] * bool(left)) or "no call matches"
    if unchecked := sum(bool(row["caution"]) for row in rows):
        summary += f"; a lookup may yet find {unchecked} of those to be sent again"
    return summary
