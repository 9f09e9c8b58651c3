"""What the flows know of their own events: whose each is, and when its word reached us."""

from collections.abc import Iterable, Sequence
from datetime import datetime

from paystream.db.database import Session
from paystream.declaration import Flow
from paystream.disposers import Disposer
from paystream.flows import declared
from paystream.times import to_datetime
from schemas.events import PaymentEvent


class Origins:
    """An event is of its flow's first `Disposer`. The flow `wallet-withdrawal` is the wallet's."""

    def __init__(self, flows: Iterable[Flow]) -> None:
        self._disposers: dict[str, Disposer] = {
            flow.name: found[0] for flow, found in declared(flows, "dispositions") if found
        }

    def entity_of(self, flow: str, reference: str) -> str:
        disposer = self._disposers.get(flow) or self._disposers.get(flow.rpartition("-")[0])
        return f"{disposer.prefix}:{reference}" if disposer else reference

    async def arrivals(
        self, session: Session, events: Sequence[PaymentEvent]
    ) -> dict[str, datetime]:
        came_at = {event.event_id: to_datetime(event.occurred_at) for event in events}
        for flow, disposer in self._disposers.items():
            if disposer.arrivals and (own := [event for event in events if event.flow == flow]):
                came_at |= await disposer.arrivals(session, own)
        return came_at
