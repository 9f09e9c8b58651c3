"""What is read once after a run, and shared among the flows' judges."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from ops.chaos.history import Ask, History
from ops.chaos.judges.evidence import Announcement, Chore, TurnedAway
from ops.local.deployment import Deployment
from paystream.kafka.reader import read_log
from paystream.settings import Settings, load_settings
from schemas.codec import BUILT_IN, UndecodableError
from schemas.topics import PAYMENT_EVENTS, Topic

CHORES = """
    SELECT coalesce(json_agg(json_build_array(kind, id, flow, entity, about)), '[]') FROM (
        SELECT state AS kind, key AS id, flow, entity, request AS about FROM effects
        WHERE state IN ('unknown', 'dead') AND due_at IS NULL
        UNION ALL
        SELECT CASE WHEN reason ~ 'may have happened twice' THEN 'doubt' ELSE 'review' END,
               id, flow, entity, reason
        FROM reviews WHERE choice IS NULL) chores"""


@dataclass(frozen=True)
class Aftermath:
    settings: Settings
    history: History
    chores: Sequence[Chore]
    """Those that the operator then settled are included."""
    announcements: Sequence[Announcement]
    turned_away: list[TurnedAway] = field(default_factory=list)

    def chores_of(self, entities: tuple[str, ...]) -> list[Chore]:
        return [it for it in self.chores if it.entity.startswith(entities)]

    def announced(self, flow: str, reference: str = "") -> list[Announcement]:
        """Both are prefixes."""
        found = (it for it in self.announcements if it.flow.startswith(flow))
        return [it for it in found if it.reference.startswith(reference)]

    def note_turned_away(
        self,
        buyer: str,
        would_pay: bool,
        asks: Sequence[Ask],
        *,
        named_by: Collection[str] = (),
        also: Collection[str] = (),
    ) -> TurnedAway:
        """An unknown call that names the buyer stops them too, and counts against the ceiling."""
        unknowns = (it.about for it in self.chores if it.kind == "unknown")
        is_stuck = any(f'"{name}"' in request for request in unknowns for name in named_by)
        otherwise = "an unknown call for this buyer" if is_stuck else None
        causes = [self.history.in_the_way_of(ask, also) or otherwise for ask in asks]
        self.turned_away.append(TurnedAway(buyer, would_pay, asks, causes, is_stuck))
        return self.turned_away[-1]


def announcements_of(running: Deployment) -> list[Announcement]:
    """An id that comes back with other content is no redelivery, so it counts again."""
    distinct = {
        (it.event_id, Announcement(it.flow, it.kind, it.reference, it.payment_id, it.amount_minor))
        for it in events_on(running, [PAYMENT_EVENTS])
    }
    return [announcement for _, announcement in distinct]


def events_on(running: Deployment, topics: Iterable[Topic[Any]]) -> Iterable[Any]:
    for record in read_log(load_settings(running.settings), list(topics), "earliest"):
        try:
            yield BUILT_IN.decode(record.topic.record, record.value)
        except UndecodableError:
            continue  # the poison that was put there on purpose
