"""A whole stopped site in one file: tables, topics, offsets, a state folder and the sandbox.

`site.tar.xz` is what the last release left. `python -m tests.released.record` makes it again.
"""

import json
import re
import shutil
import subprocess
import tarfile
import time
from base64 import b64decode, b64encode
from contextlib import closing, contextmanager
from datetime import datetime, timedelta
from pathlib import Path

import psycopg
from confluent_kafka import Consumer, Producer, TopicPartition
from confluent_kafka.admin import AdminClient, ConfigResource, ConfigSource, ResourceType
from confluent_kafka.cimpl import NewTopic

from ops.local.deployment import eventually, unmigrated
from ops.local.postgres import program
from paystream.kafka.admin import Admin
from paystream.kafka.config import client_config
from paystream.settings import load_settings
from schemas.topics import JOIN_TABLES

ARCHIVE = Path(__file__).with_name("site.tar.xz")
SCHEMA = "released_site"
_TIME = re.compile(r"(?<=')\d{4}-\d\d-\d\d \d\d:\d\d:\d\d(\.\d+)?[+-]\d\d(:\d\d)?(?=')")
_SECONDS = 30
STOPPED_FOR = timedelta(minutes=3)


def save(running, sandbox_folder, facts):
    """The site is in `SCHEMA`, on a Kafka of its own, and its roles have ended."""
    folder = running.folder / "site"
    [state] = (running.folder / "streams-state").iterdir()
    shutil.copytree(state, folder / "state", ignore=shutil.ignore_patterns("LOG*"))
    shutil.copytree(sandbox_folder, folder / "sandbox", ignore=shutil.ignore_patterns("*port"))
    shutil.copy(running.folder / "secrets", folder)
    dump = [program("pg_dump"), "--inserts", "--no-owner", "--schema", SCHEMA]
    subprocess.run(
        [*dump, "-f", folder / "tables.sql", running.settings["DATABASE_URL"]], check=True
    )
    kafka = _read_kafka(client_config(load_settings(running.settings)))
    (folder / "site.json").write_text(json.dumps({"at": time.time(), "facts": facts, **kafka}))
    with tarfile.open(ARCHIVE, "w:xz") as archive:
        archive.add(folder, ".")


@contextmanager
def restored(scratch, folder):
    """The site as if it had stopped `STOPPED_FOR` ago, and the facts that its recording noted."""
    with tarfile.open(ARCHIVE) as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)  # from Python 3.11.4
        archive.extractall(folder)
    site, settings = json.loads((folder / "site.json").read_text()), load_settings(scratch)
    age = timedelta(seconds=time.time() - site["at"]) - STOPPED_FOR
    _write_tables(scratch["DATABASE_URL"], (folder / "tables.sql").read_text(), age)
    _write_topics(client_config(settings), settings.kafka_topic_prefix, site["topics"], age)
    _write_offsets(client_config(settings), settings.kafka_topic_prefix, site["groups"])
    ids = "-".join(map(Admin(settings).topic_id, JOIN_TABLES))  # its name on these topics
    shutil.move(folder / "state", folder / "streams-state" / ids)
    with unmigrated(scratch, folder, folder / "sandbox") as running:
        yield running, site["facts"]


def _read_kafka(config):
    admin = AdminClient(config)
    found = admin.list_topics(timeout=_SECONDS).topics
    counts = {name: len(it.partitions) for name, it in found.items() if not name.startswith("__")}
    places = [TopicPartition(name, n) for name, count in counts.items() for n in range(count)]
    topics, groups = {}, {}
    for name, count in counts.items():
        [asked] = admin.describe_configs([ConfigResource(ResourceType.TOPIC, name)]).values()
        own = ConfigSource.DYNAMIC_TOPIC_CONFIG.value
        topics[name] = {
            "config": {key: it.value for key, it in asked.result().items() if it.source == own},
            "partitions": [_read_partition(config, name, n) for n in range(count)],
        }
    for group in admin.list_consumer_groups().result().valid:
        with closing(Consumer(config | {"group.id": group.group_id})) as consumer:
            committed = consumer.committed(places, _SECONDS)
        groups[group.group_id] = [
            (it.topic, it.partition, it.offset) for it in committed if it.offset >= 0
        ]
    return {"topics": topics, "groups": groups}


def _read_partition(config, name, number):
    reader = config | {"group.id": "recorder", "enable.auto.commit": False, "fetch.wait.max.ms": 10}
    with closing(Consumer(reader)) as consumer:
        _, end = consumer.get_watermark_offsets(place := TopicPartition(name, number, 0), _SECONDS)
        consumer.assign([place])
        messages = consumer.consume(end, _SECONDS) if end else []
    assert [it.offset() for it in messages] == list(range(end))
    return [(it.timestamp()[1], _text(it.key()), _text(it.value())) for it in messages]


def _write_tables(url, dump, age):
    dump = re.sub(r"^(\\|CREATE SCHEMA ).*", "", dump, flags=re.MULTILINE)
    dump = _TIME.sub(lambda it: str(datetime.fromisoformat(it[0]) + age), dump)
    with psycopg.connect(url) as connection:
        [schema] = connection.execute("SELECT current_schema()").fetchone()
        connection.execute(dump.replace(SCHEMA, schema))


def _write_topics(config, prefix, topics, age):
    admin, producer = AdminClient(config), Producer(config | {"enable.idempotence": True})
    new = [
        NewTopic(prefix + k, len(it["partitions"]), 1, config=it["config"])
        for k, it in topics.items()
    ]
    for creation in admin.create_topics(new).values():
        creation.result()
    eventually(lambda: {it.topic for it in new} <= admin.list_topics().topics.keys())
    later, errors = age // timedelta(milliseconds=1), []
    for name, topic in topics.items():
        for number, records in enumerate(topic["partitions"]):
            for at, key, value in records:
                producer.produce(
                    prefix + name,
                    _bytes(value),
                    _bytes(key),
                    number,
                    lambda error, _: errors.append(error),
                    timestamp=at + later,
                )
    assert producer.flush(_SECONDS) == 0 and not any(errors)


def _write_offsets(config, prefix, groups):
    for group, offsets in groups.items():
        if places := [TopicPartition(prefix + name, *place) for name, *place in offsets]:
            with closing(Consumer(config | {"group.id": prefix + group})) as consumer:
                assert not any(
                    it.error for it in consumer.commit(offsets=places, asynchronous=False)
                )


def _text(data):
    return None if data is None else b64encode(data).decode()


def _bytes(text):
    return None if text is None else b64decode(text)
