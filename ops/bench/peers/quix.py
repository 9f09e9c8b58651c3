"""The join on Quix Streams, with its RocksDB state and changelog."""

from functools import partial, reduce
from typing import Any

from quixstreams import Application, message_context

from ops.bench.peers.fold import BROKER, PREFIX, SOURCES, folded


def join(value: bytes, key: bytes, _timestamp: int, _headers: Any, state: Any) -> None:
    state.set_bytes("cart", folded(message_context().topic, key, value, state.get_bytes("cart")))


if __name__ == "__main__":
    # Its changelog is written at each commit. The default of 5 s would be mostly waiting.
    app = Application(
        BROKER,
        consumer_group=PREFIX + "quix",
        auto_offset_reset="earliest",
        commit_interval=0.5,
        consumer_poll_timeout=0.1,
        consumer_extra_config={"fetch.queue.backoff.ms": 20},
        loglevel="ERROR",
    )
    topic = partial(app.topic, value_deserializer="bytes")
    frames = [app.dataframe(topic(name)) for name in SOURCES]
    reduce(lambda a, b: a.concat(b), frames).update(join, stateful=True, metadata=True)
    app.run()
