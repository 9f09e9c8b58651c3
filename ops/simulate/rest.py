"""The verdict on a history at rest. Rules 3 and 4 are the same for every flow, and are here."""

from collections import defaultdict
from collections.abc import Mapping

from ops.simulate.broker import Broker
from ops.simulate.flow import Script
from ops.simulate.operator import Operator
from ops.simulate.purchase import Purchase, Stage, current
from ops.simulate.verdict import Verdict
from paystream.operating.lists import DecisionRow
from paystream.services import Services
from schemas.events import PaymentEvent
from schemas.topics import PAYMENT_EVENTS


async def judge_all(
    stage: Stage,
    services: Services,
    broker: Broker,
    operator: Operator,
    scripts: Mapping[Purchase, Script],
) -> set[Purchase]:
    """Each purchase collects its violations. Returns those that wait for a person."""
    listed: defaultdict[Purchase, list[DecisionRow]] = defaultdict(list)
    for purchase, row in await operator.open_decisions():
        listed[purchase].append(row)
        if purchase.is_polite:
            purchase.fail(4, f"polite, and yet for a person: {row['kind']}: {row['reason']}")
    for purchase, script in scripts.items():
        token = current.set(purchase)
        try:
            async with services.database.session() as session:
                decisions, decided = listed.get(purchase, []), operator.decided[purchase]
                verdict = Verdict(purchase, session, decisions, decided, _events(broker, purchase))
                await script.judge(verdict)
        except Exception as error:
            purchase.crashed("the judge", error)
        current.reset(token)
    return set(listed)


def _events(broker: Broker, purchase: Purchase) -> list[PaymentEvent]:
    """The first with each id, as a consumer that drops repeats has them."""
    events: dict[str, PaymentEvent] = {}
    for record in broker.logs[PAYMENT_EVENTS, purchase.number]:
        event = broker.codec.decode(PaymentEvent, record.value)
        events.setdefault(event.event_id, event)
    return list(events.values())
