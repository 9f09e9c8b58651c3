"""Users who save a card and are then billed by two runs at once, one of which is killed."""

import asyncio
import random
from decimal import Decimal

from ops.chaos.aftermath import Aftermath
from ops.chaos.judges.billing import Evidence, User, judge
from ops.chaos.judges.limits import Verdict
from ops.chaos.sender import Sender, spread
from ops.local.deployment import Deployment
from ops.local.roles import child_environment
from ops.sandbox.cardcom import Cardcom
from ops.sandbox.funder import Funder, row

_PERIOD = "2027-02"


class Billing:
    name = "billing"
    entities = ("user:m-", "funder:m-")

    def __init__(self, count: int, seed: int) -> None:
        chance = random.Random(seed)
        kinds = chance.choices(["pays", "declined", "ineligible"], [80, 8, 12], k=count)
        self.kinds = {f"m-{number}": kind for number, kind in enumerate(kinds)}
        self.amounts = {u: Decimal(chance.randrange(100, 20_000)).scaleb(-2) for u in self.kinds}
        self.tokens: dict[str, str] = {}

    async def drive(self, running: Deployment, sender: Sender, seconds: float) -> None:
        cardcom, funder = running.sandbox[Cardcom], running.sandbox[Funder]

        async def register(user: str) -> None:
            self.tokens[user] = await sender.register_card(cardcom, user)

        await spread(register, list(self.kinds), seconds * 0.25)
        cardcom.declining.update(t for u, t in self.tokens.items() if self.kinds[u] == "declined")
        funder.rows = [
            row(user, self.tokens[user], self.amounts[user], kind != "ineligible")
            for user, kind in self.kinds.items()
        ]
        await asyncio.gather(_bill(running, kill_after=2.5), _bill(running, kill_after=None))

    def act_as_operator(self, running: Deployment) -> None:
        """Unknown charges are left as they are, to be counted."""

    def judge(self, running: Deployment, sender: Sender, after: Aftermath) -> Verdict:
        tokens = set(self.tokens.values())
        evidence = Evidence(
            users={
                u: User(kind, self.tokens[u], self.amounts[u]) for u, kind in self.kinds.items()
            },
            transactions=[
                it for it in running.sandbox[Cardcom].transactions if it["Token"] in tokens
            ],
            notices={
                route: [body for body in bodies if body["userId"] in self.kinds]
                for route, bodies in running.sandbox[Funder].heard.items()
            },
            announcements=after.announced("billing", "m-"),
            chores=after.chores_of(self.entities),
            unknowns_explained=after.history.unknowns_explained(
                {Cardcom.name: ("transact",)}, self.entities, after.settings.cardcom_concurrency
            ),
        )
        return judge(evidence)


async def _bill(running: Deployment, kill_after: float | None) -> None:
    """As an operator would: again, until a run has planned the whole list."""
    while True:
        process = await asyncio.create_subprocess_exec(
            *(*running.program, "billing", "run", "--period", _PERIOD, "--no-wait"),
            env=child_environment(running.settings),
            cwd=running.folder,
            stdout=asyncio.subprocess.DEVNULL,
            stderr=asyncio.subprocess.DEVNULL,
        )
        try:
            if await asyncio.wait_for(process.wait(), kill_after) == 0:
                return
            await asyncio.sleep(3)
        except TimeoutError:
            kill_after = None
        finally:
            if process.returncode is None:
                process.kill()
