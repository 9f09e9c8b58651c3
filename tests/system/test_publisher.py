import asyncio
from contextlib import closing, suppress

import pytest

from ops.local.deployment import eventually
from paystream.errors import UnavailableError
from paystream.kafka.config import topic_name
from paystream.kafka.publisher import Outgoing, Publisher
from paystream.settings import load_settings
from schemas.codec import BUILT_IN
from schemas.topics import MOOLA_P2M
from tests.support.refusing_broker import RefusingBroker
from tests.support.system import records


def is_served(running):
    with suppress(UnavailableError):
        return records(running, MOOLA_P2M) == []


async def test_a_refused_batch_is_not_acknowledged_because_the_next_was_taken(infra, own):
    if infra.kafka is None:
        pytest.skip("needs the local broker")
    eventually(lambda: is_served(own))
    topic = topic_name(load_settings(own.settings), MOOLA_P2M)
    broker = RefusingBroker(infra.kafka.bootstrap_servers, topic)
    async with broker.listening() as address:
        settings = load_settings(own.settings | {"KAFKA_BOOTSTRAP_SERVERS": address})
        with closing(Publisher(settings, BUILT_IN)) as publisher:

            def send(value):
                return publisher.send([Outgoing(MOOLA_P2M, b"key", value)])

            refused = [send(b"a"), send(b"b"), send(b"c")]
            await broker.has_first_batch.wait()
            assert await send(b"d") == [0]
            outcomes = await asyncio.gather(*refused, return_exceptions=True)
            assert [it.value for it in records(own, MOOLA_P2M)] == [b"d"]
            assert [type(it) for it in outcomes] == [UnavailableError] * 3

            assert await send(b"a") == [1]
