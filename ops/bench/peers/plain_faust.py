"""The join as a default Faust agent on RocksDB and uvloop, without the worker's spinner."""

import asyncio
import logging
from typing import Any

import faust
import uvloop

from ops.bench.peers.fold import BROKER, PREFIX, SOURCES, folded


async def main() -> None:
    logging.basicConfig(level=logging.ERROR)
    app: Any = faust.App(
        PREFIX + "faust",
        broker=f"kafka://{BROKER}",
        store="rocksdb://",
        key_serializer="raw",
        value_serializer="raw",
        web_enabled=False,
        topic_allow_declare=False,
        topic_disable_leader=True,
        loop=asyncio.get_running_loop(),
    )
    raw = {"key_type": bytes, "value_type": bytes}
    carts = app.Table("carts", changelog_topic=app.topic(PREFIX + "moola.carts", **raw), **raw)

    async def join(stream: Any) -> None:
        async for event in stream.events():
            key = event.key
            carts[key] = folded(event.message.topic, key, event.value, carts.get(key))

    app.agent(app.topic(*SOURCES, **raw))(join)
    await app.start()
    await app.wait_until_stopped()


if __name__ == "__main__":
    uvloop.run(main())
