"""The real planner, runner and HTTP client, driven from a test."""

import asyncio
import time
from contextlib import asynccontextmanager
from functools import partial

import httpx

from api.app import create_app
from ingress.app import Webhooks
from ops.sandbox.bydesign import ByDesign
from ops.sandbox.cardcom import Cardcom
from ops.sandbox.funder import Funder
from ops.sandbox.host import running_sandbox
from paystream.carts.fold import fold_cart
from paystream.carts.story import cart_story
from paystream.checkout.wiring import cart_planner
from paystream.db.migrate import migrate_tables
from paystream.effects import operator, store
from paystream.effects.model import Decision, Report
from paystream.effects.runner import wake_those_due
from paystream.effects.transitions import RetryPolicy
from paystream.kafka.publisher import Outgoing
from paystream.kafka.record import Record
from paystream.services import Services
from paystream.settings import load_settings
from paystream.waiting import repeat, until_available
from schemas.codec import BUILT_IN
from schemas.topics import READERS, TOPICS
from sinks.role import parts_of, runner_for
from tests.support.events import event
from tests.support.openapi import Document

_SECRETS = {
    "PAYSTREAM_API_TOKEN": "token",
    "PAYSTREAM_ENCRYPTION_KEYS": "first-key-of-sixteen-or-more",
    "PAYSTREAM_PUBLIC_URL": "https://paystream.example",
    "MOOLA_WEBHOOK_SECRET": "moola-secret",
    "FLUID_WEBHOOK_SECRET": "fluid-secret",
    "CARDCOM_RESEND_WAIT_SECONDS": "0.1",
}
_document = []
DECISION = Decision("tester", "checked in the back office")


async def until(probe, seconds=30):
    deadline = time.monotonic() + seconds
    while True:
        value = probe()
        if value := await value if asyncio.iscoroutine(value) else value:
            return value
        assert time.monotonic() < deadline, "the condition never held"
        await asyncio.sleep(0.01)


async def _check_answer(app, response):
    if not _document:  # the same for every rig, and slow to make
        _document.append(Document(app.openapi()))
    await response.aread()
    _document[0].check(response)


class _Broker:
    """Takes Kafka's place between the ingress and the consumers."""

    def __init__(self, rig):
        self._rig = rig

    def encode(self, publication):
        return Outgoing(
            publication.topic, publication.key.encode(), BUILT_IN.encode(publication.event)
        )

    async def send(self, records):
        for topic, key, value, *_ in records:
            self._rig.published.append(decoded := BUILT_IN.decode(topic.record, value))
            offset = len(self._rig.published)
            await self._rig.consume(Record(topic, 0, offset, 0, key, value), decoded)


class Rig:
    def __init__(self, values, sandbox):
        self.values = values
        self.sandbox = sandbox
        self.bydesign = sandbox[ByDesign]
        self.services = Services(self.settings)
        self.database = self.services.database
        self.cardcom, self.funder = sandbox[Cardcom], sandbox[Funder]
        self._parts = parts_of(self.services)
        self._relayed = set()
        app = create_app(self.services)
        self.api = httpx.AsyncClient(
            transport=httpx.ASGITransport(app),
            base_url="http://paystream",
            headers={"Authorization": "Bearer token"},
            event_hooks={"response": [partial(_check_answer, app)]},
        )
        self.published = []
        """What the ingress has taken in."""
        self.ingress = httpx.AsyncClient(
            transport=httpx.ASGITransport(Webhooks(self.settings, _Broker(self))),
            base_url="http://paystream",
        )

    @property
    def settings(self):
        return load_settings(self.values)

    def set(self, **values):
        self.values = self.values | {name: str(value) for name, value in values.items()}
        self.services.settings = self.settings

    async def receive(self, *webhooks):
        """Each as a partial cart in its own transaction, which is the hardest case for the sink."""
        for webhook in webhooks:
            part = event(webhook)
            cart = fold_cart(part.cart_token, [part])

            async def write(cart=cart):
                async with self.database.transaction() as session:
                    await cart_planner(self.settings).receive(session, [(cart, "moola.carts:1:7")])

            await until_available(write, lambda: False)

    async def post(self, webhook):
        headers = webhook.headers(self.values)
        return await self.ingress.request(
            webhook.method, webhook.path, content=webhook.body, headers=headers
        )

    @asynccontextmanager
    async def runner(self):
        """Every receiver's runner, as one sinks process has them."""
        stopping = asyncio.Event()
        async with Services(self.settings) as services:
            services.database = self.database
            parts = [part for part in parts_of(services) if part.receiver]
            runners = {part.name: runner_for(services, part.receiver) for part in parts}
            waking = repeat(partial(wake_those_due, self.database, runners), 0.02, stopping)
            task = asyncio.gather(waking, *(r.run(stopping) for r in runners.values()))
            try:
                yield task
            finally:
                stopping.set()
                for runner in runners.values():
                    runner.wake()
                await asyncio.wait([task])
                del services.database
            if not isinstance(task.exception(), asyncio.CancelledError | None):
                raise task.exception()

    async def relay(self):
        """What the outbox, Kafka and the consumers do. Returns whether anything was new."""
        rows = await self.sql("SELECT * FROM outbox ORDER BY seq")
        new = [row for row in rows if row["seq"] not in self._relayed]
        for row in new:
            topic = TOPICS[row["topic"]]
            record = Record(topic, 0, row["seq"], 0, row["key"].encode(), row["value"])
            await self.consume(record, BUILT_IN.decode(topic.record, row["value"]))
            self._relayed.add(row["seq"])
        return bool(new)

    async def consume(self, record, decoded):
        for part in self._parts:
            if record.topic in READERS.get(part.name, ()):
                await self.database.atomically(partial(part.write, decoded=[(record, decoded)]))

    def replay(self):
        """The next relay starts again from offset 0."""
        self._relayed.clear()

    async def settle(self, *webhooks):
        """Receive, then run until nothing is scheduled for the next ten seconds."""
        await self.receive(*webhooks)
        async with self.runner():
            await until(self.is_quiet)

    async def claim(self, receiver="bydesign", lease=600):
        """What a runner does before a call. With no report after it, that runner has died."""
        async with self.database.session() as session:
            return await store.claim(session, receiver, 100, lease)

    async def perform(self, claimed):
        """The call or the lookup itself, which nobody has yet reported."""
        [receiver] = (it.receiver for it in self._parts if it.name == claimed.receiver)
        handler = receiver.handlers[claimed.kind]
        return await (handler.settle if claimed.state == "unknown" else handler.perform)(claimed)

    async def report(self, claimed, outcome):
        planner = self.services.planners[claimed.flow]
        async with (
            self.database.transaction() as session,
            planner.open(session, [claimed.entity]) as book,
        ):
            book.record(Report(claimed, outcome), RetryPolicy(0.02, 5))

    async def is_quiet(self):
        busy = "SELECT FROM effects WHERE state = 'in_flight' OR due_at < now() + interval '10 s'"
        return not await self.sql(busy) and not await self.relay()

    async def sql(self, statement, **parameters):
        async with self.database.session() as session:
            return await session.rows(statement, **parameters)

    async def story(self, token="c"):
        async with self.database.session() as session:
            return await cart_story(session, self.settings, token)

    async def status(self, token="c"):
        return (await self.story(token))["status"]

    async def effects(self, *states):
        async with self.database.session() as session:
            return await operator.list_effects(session, states)

    async def stuck(self):
        """Wait for the one effect that is left to a person, and return its key."""
        sql = "SELECT key FROM effects WHERE state = 'unknown' AND due_at IS NULL"
        [row] = await until(lambda: self.sql(sql))
        return row["key"]

    async def reviews(self):
        async with self.database.session() as session:
            return await operator.list_reviews(session)

    async def decide(self, choice, about=""):
        [review] = (it for it in await self.reviews() if about in it["reason"])
        async with self.database.transaction() as session:
            await operator.decide(session, self.services.planners, review["id"], choice, DECISION)

    async def resolve(self, key, happened, result=None):
        async with self.database.transaction() as session:
            planners = self.services.planners
            await operator.resolve(
                session, planners, key, happened=happened, decision=DECISION, result=result
            )

    async def cancel(self, key):
        async with self.database.transaction() as session:
            await operator.cancel(session, self.services.planners, key, DECISION)

    async def outbox(self, topic):
        rows = await self.sql("SELECT value FROM outbox WHERE topic = %(t)s ORDER BY seq", t=topic)
        return [BUILT_IN.decode(TOPICS[topic].record, row["value"]) for row in rows]

    @property
    def saved(self):
        return [save["ReferenceNumber"] for save in self.bydesign.saves]


@asynccontextmanager
async def open_rig(values, *, is_migrated=False):
    with running_sandbox(values) as sandbox:
        rig = Rig(values | sandbox.settings | _SECRETS, sandbox)
        if not is_migrated:
            migrate_tables(rig.settings)
        async with rig.services:
            yield rig
