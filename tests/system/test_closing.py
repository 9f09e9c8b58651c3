"""Closing a consumer whose broker has fallen silent."""

import os
import signal
import subprocess
import sys

from confluent_kafka import Consumer, TopicPartition
from structlog.testing import CapturingLogger

from paystream.kafka import closing
from paystream.kafka.config import consumer_config
from paystream.settings import load_settings

BROKER = """
import sys, confluent_kafka
host = confluent_kafka.Producer({"test.mock.num.brokers": 1, "log_level": 0})
[broker] = host.list_topics("it", timeout=30).brokers.values()
print(f"{broker.host}:{broker.port}", flush=True)
sys.stdin.read()
"""


def test_a_consumer_with_a_commit_to_make_is_abandoned(monkeypatch):
    monkeypatch.setattr(closing, "_CLOSE_SECONDS", 0.2)
    monkeypatch.setattr(closing, "log", log := CapturingLogger())
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", BROKER], **pipes) as broker:
        settings = load_settings({"KAFKA_BOOTSTRAP_SERVERS": broker.stdout.readline().strip()})
        consumer = Consumer(consumer_config(settings, "shop"))
        consumer.assign([TopicPartition("it", 0, 0)])
        consumer.committed([TopicPartition("it", 0)], 30)
        broker.send_signal(signal.SIGSTOP)
        os.waitpid(broker.pid, os.WUNTRACED)  # a busy machine lets it run on for a moment
        try:
            consumer.store_offsets(offsets=[TopicPartition("it", 0, 1)])
            closing.close_or_abandon(consumer)
        finally:
            broker.send_signal(signal.SIGCONT)
    assert ["without a goodbye" in call.args[0] for call in log.calls] == [True]
