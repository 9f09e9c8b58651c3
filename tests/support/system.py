"""Helpers for tests that drive real processes."""

import json
from itertools import count

from confluent_kafka import Producer

from ops.local.deployment import eventually
from ops.sandbox.bydesign import ByDesign
from ops.sandbox.webhooks import line, p2m, synced
from paystream.kafka.config import client_config, topic_name
from paystream.kafka.reader import read_log
from paystream.services import Services
from paystream.settings import load_settings
from paystream.status import consumer_lag
from schemas.codec import BUILT_IN

_numbers = count(800_001)


def new_cart():
    """A cart token and a ByDesign order id that no other test uses."""
    number = next(_numbers)
    return f"cart-{number}", number


def paid(token, order):
    return p2m(token, line(f"L-{order}")), synced(token, order)


def reaches(running, token, status="recorded"):
    def probe():
        cart = running.cart(token)
        return cart if cart.get("status") == status else None

    return eventually(probe, what=f"{token} to be {status}")


def saves(running, order):
    return running.sandbox[ByDesign].by_order.get(order, [])


def records(running, topic):
    return list(read_log(load_settings(running.settings), [topic], "earliest"))


def events(running, topic, key):
    found = [r for r in records(running, topic) if r.key == key.encode() and r.value]
    return [BUILT_IN.decode(topic.record, record.value) for record in found]


def produce(running, topic, key, value):
    settings = load_settings(running.settings)
    producer = Producer(client_config(settings) | {"partitioner": "murmur2_random"})
    producer.produce(topic_name(settings, topic), value, key)
    assert producer.flush(20) == 0


def caught_up(running, *consumers):
    """Twice, because the join can feed a topic that was checked a moment before."""
    services = Services(load_settings(running.settings))

    def probe():
        lags = [consumer_lag(services), consumer_lag(services)]
        return not any(n for lag in lags for k, n in lag.items() if not consumers or k in consumers)

    eventually(probe, what="no lag")


def log_entries(process):
    return [json.loads(entry) for entry in process.log.read_text().splitlines()]
