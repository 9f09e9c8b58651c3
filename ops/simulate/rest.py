"""The verdict on a history at rest. Rules 3 and 4 are the same for every flow, and are here."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

from ops.simulate.broker import Broker
from ops.simulate.flow import Script
from ops.simulate.operator import Operator
from ops.simulate.purchase import Purchase, current
from ops.simulate.verdict import Verdict
from paystream.disposition import Disposed, NeedsPerson, Waiting
from paystream.operating.dispositions import dispositions_of
from paystream.operating.lists import DecisionRow
from paystream.services import Services


async def judge_all(
    services: Services, broker: Broker, operator: Operator, scripts: Mapping[Purchase, Script]
) -> set[Purchase]:
    """Each purchase collects its violations. Returns those that wait for a person."""
    listed: defaultdict[Purchase, list[DecisionRow]] = defaultdict(list)
    for purchase, row in await operator.open_decisions():
        listed[purchase].append(row)
        if purchase.is_polite:
            purchase.fail(4, f"polite, and yet for a person: {row['kind']}: {row['reason']}")
    owners: dict[str, Purchase] = {}
    for purchase, script in scripts.items():
        with _judging(purchase):
            owners |= dict.fromkeys(await script.entities(), purchase)
            async with services.database.session() as session:
                decisions, decided = listed.get(purchase, []), operator.decided[purchase]
                events = broker.events_of(purchase)
                await script.judge(Verdict(purchase, session, decisions, decided, events))

    payments: defaultdict[str, list[Disposed]] = defaultdict(list)
    async with services.database.session() as session:
        for disposed in await dispositions_of(session, services.settings, owners):
            payments[disposed.entity].append(disposed)
    for entity, purchase in owners.items():
        _check_dispositions(purchase, entity, payments[entity], listed.get(purchase, []))
    return set(listed)


def _check_dispositions(
    purchase: Purchase, entity: str, payments: Sequence[Disposed], rows: Sequence[DecisionRow]
) -> None:
    """Nobody has acted for longer than any deadline, so nothing may still wait unlisted."""
    if not payments:
        purchase.fail(3, f"{entity} has no disposition")
    for disposed in payments:
        state, name = disposed.disposition, f"{disposed.payment} of {entity}"
        purchase.note(f"at rest, {name}: {state}")
        if isinstance(state, NeedsPerson):
            named = (entity in (row["entity"], row["about"]) for row in rows)
            if not any(named) and state.listed_as not in [row["id"] for row in rows]:
                purchase.fail(3, f"{name} needs a person, and is not listed: {state.reason}")
        elif isinstance(state, Waiting) and not rows:
            purchase.fail(3, f"{name} still waits for {state.what}, and is not listed")


@contextmanager
def _judging(purchase: Purchase) -> Iterator[None]:
    token = current.set(purchase)
    try:
        yield
    except Exception as error:
        purchase.crashed("the judge", error)
    finally:
        current.reset(token)
