"""Closing a consumer in a bounded time."""

import threading

from confluent_kafka import Consumer

from paystream.logs import log

_CLOSE_SECONDS = 5


def close_or_abandon(consumer: Consumer) -> None:
    """It blocks. librdkafka's own close waits for a silent broker, and takes no timeout.

    An abandoned consumer leaves its group when its session ends, and its last batch is read again.
    """
    closing = threading.Thread(target=consumer.close, name="closing", daemon=True)
    closing.start()
    closing.join(_CLOSE_SECONDS)
    if closing.is_alive():
        log.warning("Kafka did not answer, so a consumer was left without a goodbye")
