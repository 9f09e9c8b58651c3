"""A `payments.events` that one test has to itself, without the cost of a whole deployment."""

import secrets
from contextlib import contextmanager
from datetime import UTC, datetime

from confluent_kafka import Producer
from confluent_kafka.admin import AdminClient, NewTopic

from paystream.kafka.admin import Admin
from paystream.kafka.config import client_config, topic_name
from paystream.settings import load_settings
from paystream.times import to_micros
from schemas.codec import BUILT_IN
from schemas.events import PaymentEvent
from schemas.topics import PAYMENT_EVENTS

NOON = datetime(2026, 3, 2, 12, tzinfo=UTC)


def payment(event_id, at=NOON, **fields):
    usual = {"flow": "carts", "provider": "moola", "kind": "completed", "reference": "cart"}
    usual |= {"payment_id": "L1", "amount_minor": 1050, "currency": "USD"}
    return PaymentEvent(event_id=event_id, occurred_at=to_micros(at), **usual | fields)


class PaymentsTopic:
    def __init__(self, servers):
        self.values = servers | {"KAFKA_TOPIC_PREFIX": f"scratch_{secrets.token_hex(4)}."}
        self.settings = load_settings(self.values)
        self.name = topic_name(self.settings, PAYMENT_EVENTS)
        self.admin = AdminClient(client_config(self.settings))
        self._producer = Producer(client_config(self.settings))

    def publish(self, *values, partition=0, at=NOON):
        for value in values:
            data = BUILT_IN.encode(value) if isinstance(value, PaymentEvent) else value
            self._producer.produce(
                self.name, data, partition=partition, timestamp=to_micros(at) // 1000
            )
        assert self._producer.flush(20) == 0


@contextmanager
def payments_topic(servers):
    topic = PaymentsTopic(servers)
    wanted = NewTopic(topic.name, 2, config={"retention.ms": "-1"})
    topic.admin.create_topics([wanted])[topic.name].result()
    try:
        Admin(topic.settings).check_topics([PAYMENT_EVENTS], patience=30)
        yield topic
    finally:
        topic.admin.delete_topics([topic.name])[topic.name].result()
