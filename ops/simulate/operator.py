"""An operator who tells the truth as the provider has it, at bad moments, and sometimes never."""

from collections import Counter, defaultdict
from collections.abc import Awaitable, Callable, Mapping, Sequence
from functools import partial

from ops.simulate.broker import Broker
from ops.simulate.clock import DAY, HOUR
from ops.simulate.flow import Script
from ops.simulate.purchase import Purchase, Stage
from paystream.effects.model import Decision, Effect
from paystream.effects.store import load_book
from paystream.errors import OperatorError
from paystream.operating import dead_letters
from paystream.operating.desk import Desk
from paystream.operating.lists import DecisionRow, needing_a_person
from paystream.services import Services
from schemas.topics import READERS
from sinks.replay import replay_consumer
from sinks.wiring import Part

_MAX_ANSWERS = 8
"""For one purchase: a question that comes back for ever must not keep the history from rest."""
_MOMENTS = (0, 0, 1, 3, 40, 150, 900, 3 * HOUR)


class Operator:
    def __init__(
        self,
        stage: Stage,
        services: Services,
        broker: Broker,
        parts: Sequence[Part],
        scripts: Mapping[Purchase, Script],
    ) -> None:
        self.decided: defaultdict[Purchase, list[tuple[DecisionRow, str]]] = defaultdict(list)
        self._stage, self._services, self._broker = stage, services, broker
        self._parts, self._scripts = parts, scripts
        self._desk = Desk(services, Decision("simulator", "as the provider's ledger has it"))
        self._seen: set[tuple[str, int | None, str | None]] = set()
        self._answers: Counter[Purchase] = Counter()
        self._letters: dict[str, Purchase] = {}

    async def open_decisions(self) -> list[tuple[Purchase, DecisionRow]]:
        async with self._services.database.session() as session:
            page = await needing_a_person(session, limit=10**6, flows=self._services.flows)
        return [(await self._owner(row), row) for row in page.rows]

    async def look_at_the_list(self) -> None:
        for purchase, row in await self.open_decisions():
            if (mark := (row["id"], row["sends"], row["reason"])) in self._seen:
                continue
            self._seen.add(mark)
            purchase.note(f"listed: {row['kind']} of {row['entity']}: {row['reason']}")
            if self._answers[purchase] < _MAX_ANSWERS and purchase.fault("operator: answers", 0.7):
                self._answers[purchase] += 1
                wait = purchase.pick("operator's delay", (*_MOMENTS, 2 * DAY))
                self._act(purchase, wait, partial(self._answer, purchase, row))

    def meddle(self, purchase: Purchase, effect: Effect) -> None:
        """Called at each claim, so that what it starts falls around a call."""
        is_lookup = effect.state == "unknown"
        for name, chance, action in (
            ("resolves unasked", 0.15 if is_lookup else 0.01, self._resolve),
            ("cancels", 0.1 if is_lookup else 0.02, self._cancel),
            ("replays", 0.02, self._replay),
            ("rewinds a group", 0.02, self._rewind),
        ):
            if purchase.fault(f"operator: {name}", chance):
                wait = purchase.pick("meddling", _MOMENTS)
                self._act(purchase, wait, partial(action, purchase, effect.entity, effect.key))

    def _act(self, purchase: Purchase, wait: float, action: Callable[[], Awaitable[None]]) -> None:
        async def act() -> None:
            try:
                await action()
            except OperatorError as error:
                purchase.note(f"operator is refused: {error}")

        purchase.later(wait, act)

    async def _answer(self, purchase: Purchase, row: DecisionRow) -> None:
        if row["kind"] == "unknown":
            await self._resolve(purchase, row["entity"], row["id"])
        elif row["kind"] == "letter":
            [outcome] = await self._desk.redrive([row["id"]])
            purchase.note(f"operator redrives: {outcome['result']}")
        elif row["choices"]:
            await self._scripts[purchase].decide(row, self._desk)
            async with self._services.database.session() as session:
                sql = "SELECT choice FROM reviews WHERE id = %(id)s"
                choice = await session.value(sql, id=row["id"])
            if choice in row["choices"]:
                purchase.note(f"operator chose {choice}: {row['reason']}")
                self.decided[purchase].append((row, choice))

    async def _resolve(self, purchase: Purchase, entity: str, key: str) -> None:
        effect = await self._effect(entity, key)
        if effect.state == "unknown" and (truth := self._scripts[purchase].truth_of(effect)):
            purchase.note(f"operator resolves {key}: {truth}")
            await self._desk.resolve(key, truth.happened, truth.result, effect.sends)

    async def _cancel(self, purchase: Purchase, entity: str, key: str) -> None:
        effect, script = await self._effect(entity, key), self._scripts[purchase]
        truth = script.truth_of(effect) if effect.may_have_happened else None
        can_vouch = not effect.may_have_happened or (truth and not truth.happened)
        if can_vouch and script.may_cancel(effect):
            purchase.note(f"operator cancels {key}, which is {effect.state}")
            await self._desk.cancel(key)

    async def _replay(self, purchase: Purchase, _entity: str, _key: str) -> None:
        if consumers := self._consumers_of(purchase):
            consumer, start = purchase.pick("replayed", consumers), purchase.pick("from", range(3))
            purchase.note(f"operator replays {consumer} from offset {start}")
            await replay_consumer(
                self._services, lambda: self._parts, consumer, start, None, self._desk.decision
            )

    async def _rewind(self, purchase: Purchase, _entity: str, _key: str) -> None:
        if consumers := self._consumers_of(purchase):
            consumer, start = purchase.pick("rewound", consumers), purchase.pick("to", range(3))
            purchase.note(f"operator rewinds {consumer} to offset {start}")
            for topic in READERS[consumer]:
                self._broker.groups[consumer].rewind((topic, purchase.number), start)

    def _consumers_of(self, purchase: Purchase) -> list[str]:
        running = ["streams", *(part.name for part in self._parts if part.write)]
        logs = self._broker.logs
        return [n for n in running if any(logs.get((t, purchase.number)) for t in READERS[n])]

    async def _effect(self, entity: str, key: str) -> Effect:
        async with self._services.database.session() as session:
            return (await load_book(session, [entity], lock=False)).effects_of(entity)[key]

    async def _owner(self, row: DecisionRow) -> Purchase:
        owner = self._stage.owner(row["about"], row["entity"], row["id"], row["reason"] or "")
        if owner is not self._stage.nobody or row["kind"] != "letter":
            return owner
        if row["id"] not in self._letters:
            async with self._services.database.session() as session:
                letter, _ = await dead_letters.load_letter(session, row["id"])
            texts = ((letter.key or b"").decode("latin-1"), letter.payload.decode("latin-1"))
            self._letters[row["id"]] = self._stage.owner(*texts)
        return self._letters[row["id"]]
