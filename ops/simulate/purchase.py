"""One purchase: its dice, its history, and all that its script and the models can do in the world.

Every id that is made by or for a purchase contains its `name`. That is how a call, a record or a
decision finds the purchase whose dice decide its fate.
"""

import asyncio
import re
import traceback
from collections import Counter
from collections.abc import Awaitable, Callable, Coroutine, Mapping, Sequence
from contextvars import Context, ContextVar
from dataclasses import dataclass, field
from datetime import datetime
from hashlib import blake2b
from random import Random
from typing import Any, NamedTuple, Protocol, TypeVar

from ops.simulate.clock import DAY, HOUR, TICK, Clock, wake_tick
from ops.simulate.wire import Notice, Response, encoded

T = TypeVar("T")

NAME = re.compile(r"c0ffee(\d{4})", re.IGNORECASE)
MAX_PURCHASES = 9999
API_TOKEN = "simulated-token"
CRASH = 0
"""In place of a rule's number: an exception that nothing caught."""

current: ContextVar["Purchase"] = ContextVar("purchase")

_MAX_FAULTS = 30
"""For one purchase. A call that is repeated for ever would keep its history from rest."""
_RESEND_WAITS = (5, 60, 600, HOUR, 6 * HOUR)


class Violation(NamedTuple):
    rule: int
    text: str


class Doors(Protocol):
    """The ways into Paystream."""

    async def api(self, purchase: "Purchase", request: Notice) -> Response: ...

    async def ingress(self, purchase: "Purchase", request: Notice) -> Response: ...


@dataclass
class Stage:
    """What the purchases of one history share."""

    seed: int
    clock: Clock
    doors: Doors
    only_faults: frozenset[str] | None = None
    """While a history is shortened: no other fault or quirk happens."""
    purchases: dict[int, "Purchase"] = field(default_factory=dict)
    owners: dict[str, "Purchase"] = field(default_factory=dict)
    tasks: set["asyncio.Task[None]"] = field(default_factory=set)
    last_active: int = 0
    """The tick at which a buyer, a provider or an operator last finished something."""

    def __post_init__(self) -> None:
        self.nobody = Purchase(self, 0, is_polite=True)
        """Owns what concerns no one purchase, such as a chore's calls. It meets no fault."""

    def owner(self, *texts: str) -> "Purchase":
        for text in texts:
            if owner := self.owners.get(text):
                return owner
            if (named := NAME.search(text)) and int(named[1]) in self.purchases:
                return self.purchases[int(named[1])]
        return self.nobody


class Purchase:
    def __init__(self, stage: Stage, number: int, is_polite: bool) -> None:
        self.stage = stage
        self.number = number
        """From 1 to 9999, and its own within the history."""
        self.name = f"c0ffee{number:04}"
        self.is_polite = is_polite
        self.random = Random(f"{stage.seed}:{number}")
        """For the script's plain choices. Draw them first, so that no fault can shift them."""
        self.history: list[tuple[float, str]] = []
        self.faults: list[str] = []
        self.violations: list[Violation] = []
        self._draws: Counter[str] = Counter()

    @property
    def now(self) -> datetime:
        return self.stage.clock.now

    def own(self, text: str) -> None:
        """Claim an entity or a record's key that does not contain `name`."""
        self.stage.owners[text] = self

    def note(self, text: str) -> None:
        self.history.append((self.stage.clock.seconds, text))

    def fail(self, rule: int, text: str) -> None:
        self.note(f"VIOLATION of rule {rule}: {text}")
        self.violations.append(Violation(rule, text))

    def crashed(self, where: str, error: BaseException) -> None:
        frame = traceback.extract_tb(error.__traceback__)[-1]
        self.fail(CRASH, f"{where} raised {error!r} at {frame.filename}:{frame.lineno}")

    def fault(self, name: str, chance: float) -> bool:
        """Whether something hostile happens now. It never does in a polite purchase."""
        return not self.is_polite and self.quirk(name, chance)

    def quirk(self, name: str, chance: float) -> bool:
        """Like a fault, but it is everyday behaviour, which must never need a person."""
        if self._draw(name) >= chance * 2**64 or len(self.faults) >= _MAX_FAULTS:
            return False
        label = f"{name}#{self._draws[name]}"
        if self.stage.only_faults is not None and label not in self.stage.only_faults:
            return False
        self.faults.append(label)
        self.note(f"! {label}")
        return True

    def pick(self, name: str, options: Sequence[T]) -> T:
        """A choice that no draw under another name can shift."""
        return options[self._draw(f"pick {name}") % len(options)]

    def new_id(self, kind: str = "") -> str:
        """`kind`, `name` and six hex digits."""
        return f"{kind}{self.name}{self._draw(f'id {kind}') % 2**24:06x}"

    def token_bytes(self, size: int | None = None) -> bytes:
        """Stands in for `secrets.token_bytes`, so that the product's own ids contain `name`."""
        size = size or 32
        noise = Random(self._draw("token")).randbytes(size)
        return bytes.fromhex(self.name) + noise[5:] if size >= 8 else noise

    async def sleep(self, seconds: float) -> None:
        """It may take half as long again."""
        now = self.stage.clock.tick
        await asyncio.sleep((wake_tick(now, seconds) - now) * TICK)

    def spawn(self, work: Coroutine[Any, Any, object]) -> "asyncio.Task[None]":
        """Run beside the caller. The history does not come to rest before it ends."""

        async def guarded() -> None:
            current.set(self)
            try:
                await work
            except Exception as error:
                self.crashed("the script", error)
            self.stage.last_active = self.stage.clock.tick

        task = asyncio.create_task(guarded(), context=Context())
        self.stage.tasks.add(task)
        task.add_done_callback(self.stage.tasks.discard)
        return task

    def later(self, seconds: float, action: Callable[[], Awaitable[object] | None]) -> None:
        async def wait_and_act() -> None:
            await self.sleep(seconds)
            if (result := action()) is not None:
                await result

        self.spawn(wait_and_act())

    async def api(
        self,
        method: str,
        target: str,
        body: object = None,
        headers: Mapping[str, str] | None = None,
    ) -> Response:
        """Call the real API with its token. `body` is JSON, or bytes as they are.

        The API's process may die on the way, and the answer then has status 0.
        """
        content = body if isinstance(body, bytes) else b"" if body is None else encoded(body)
        headers = {"authorization": f"Bearer {API_TOKEN}", **(headers or {})}
        return await self.stage.doors.api(self, Notice(target, content, headers, method))

    async def deliver(self, notice: Notice) -> Response:
        """One request to the real ingress, now. Its process may die, as the API's may."""
        return await self.stage.doors.ingress(self, notice)

    def notify(
        self,
        what: str,
        sign: Callable[[], Notice],
        *,
        may_drop: bool = False,
        on_taken: Callable[[], None] = lambda: None,
    ) -> None:
        """Send a webhook as providers do: perhaps late, out of order, twice or never.

        `sign` is called for each delivery, so that its timestamp is fresh. `what` names the notice
        in the history and in its faults. Allow a drop only where a query shows the same.
        `on_taken` is called whenever a delivery is answered with a 2xx.
        """
        if may_drop and self.fault(f"{what}: dropped", 0.1):
            return
        waits = [0]
        if self.fault(f"{what}: late", 0.12):
            waits = [self.pick(f"{what} late", (3, 20, 90, 900, 2 * HOUR, 2 * DAY))]
        if self.quirk(f"{what}: repeated", 0.08):
            waits.append(waits[0] + self.pick(f"{what} again", (0, 5, 300, DAY)))
        for wait in waits:
            self.spawn(self._send_until_taken(what, sign, wait, on_taken))

    async def _send_until_taken(
        self, what: str, sign: Callable[[], Notice], first: int, on_taken: Callable[[], None]
    ) -> None:
        for wait in (first, *_RESEND_WAITS):
            await self.sleep(wait)
            status = (await self.deliver(sign())).status
            self.note(f"notice {what} -> {status}")
            if 200 <= status < 300:
                on_taken()
            if 0 < status < 500:
                return

    def _draw(self, name: str) -> int:
        self._draws[name] += 1
        text = f"{self.stage.seed}:{self.number}:{name}:{self._draws[name]}"
        return int.from_bytes(blake2b(text.encode(), digest_size=8).digest())
