"""Kafka and PostgreSQL: those that the settings name, else local ones in a data folder."""

import fcntl
import os
import secrets
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

from confluent_kafka import KafkaException
from confluent_kafka.admin import AdminClient
from sqlalchemy import NullPool, create_engine

from ops.local import kafka_jars
from ops.local.kafka import Extra, InMemoryKafka, KafkaCluster
from ops.local.postgres import Postgres, program
from ops.local.process import Child
from ops.terminal import notes
from paystream.db.address import address_of
from paystream.db.errors import translated_errors
from paystream.errors import SetupError
from paystream.kafka.config import client_config, topic_name
from paystream.settings import load_settings
from schemas.topics import TOPICS


@dataclass
class Infra:
    settings: dict[str, str] = field(default_factory=dict)
    """The addresses of what was started here."""
    kafka: KafkaCluster | InMemoryKafka | None = None
    postgres: Postgres | None = None

    @property
    def children(self) -> list[Child]:
        brokers = self.kafka.nodes if isinstance(self.kafka, KafkaCluster) else []
        return [*brokers, *([self.postgres.server] if self.postgres else [])]


@contextmanager
def running_infra(
    folder: Path,
    given: Mapping[str, str],
    brokers: int = 1,
    *,
    long_lived: bool = False,
    extra: Extra = lambda _: {},
) -> Iterator[Infra]:
    infra = Infra()
    with ExitStack() as stack:
        stack.enter_context(_locked(folder))
        if "DATABASE_URL" not in given:
            program("postgres")  # a lean install fails here, before Kafka is fetched
        if "KAFKA_BOOTSTRAP_SERVERS" not in given:
            infra.kafka = _start_kafka(folder, given, brokers, long_lived, stack, extra)
            infra.settings["KAFKA_BOOTSTRAP_SERVERS"] = infra.kafka.bootstrap_servers
        if "DATABASE_URL" not in given:
            notes.print("Starting PostgreSQL")
            infra.postgres = Postgres(folder / "postgres")
            stack.callback(infra.postgres.stop)
            infra.postgres.start()
            infra.settings["DATABASE_URL"] = infra.postgres.url
        if isinstance(infra.kafka, KafkaCluster):
            infra.kafka.wait()
        yield infra


@contextmanager
def isolated(given: Mapping[str, str], prefix: str | None = None) -> Iterator[dict[str, str]]:
    """Settings for throwaway topics and tables on servers that may hold real ones."""
    name = f"scratch_{secrets.token_hex(4)}"
    address = address_of(load_settings(given))
    options = " ".join([*address.url.normalized_query.get("options", ()), f"-csearch_path={name}"])
    query = {"options": options} | ({"pgbouncer": "true"} if address.is_pooler else {})
    scratch_url = address.url.set(drivername="postgresql").update_query_dict(query)
    scratch = {
        **given,
        "KAFKA_TOPIC_PREFIX": f"{name}." if prefix is None else prefix,
        "DATABASE_URL": scratch_url.render_as_string(hide_password=False),
    }
    engine = create_engine(address.url, poolclass=NullPool, isolation_level="AUTOCOMMIT")
    with translated_errors(), engine.connect() as connection:
        connection.exec_driver_sql(f"CREATE SCHEMA {name}")
    try:
        yield scratch
    finally:
        with translated_errors(), engine.connect() as connection:
            connection.exec_driver_sql(f"DROP SCHEMA {name} CASCADE")
        if prefix is None:
            _delete_topics(scratch)


def _delete_topics(values: Mapping[str, str]) -> None:
    settings = load_settings(values)
    admin = AdminClient(client_config(settings))
    names = [topic_name(settings, topic) for topic in TOPICS.values()]
    for deletion in admin.delete_topics(names, request_timeout=10).values():
        with suppress(KafkaException):
            deletion.result()


def _start_kafka(
    folder: Path,
    given: Mapping[str, str],
    brokers: int,
    long_lived: bool,
    stack: ExitStack,
    extra: Extra,
) -> KafkaCluster | InMemoryKafka:
    if missing := kafka_jars.missing_tool():
        if brokers > 1 or os.environ.get("CI") or (folder / "kafka").exists():
            raise SetupError(f"Apache Kafka needs {missing}, or set KAFKA_BOOTSTRAP_SERVERS")
        notes.print(
            f"No {missing} here, so Kafka is a THROWAWAY in-memory broker: "
            "its topics are lost when this command ends.",
            style="bold yellow",
        )
        return InMemoryKafka(given.get("KAFKA_TOPIC_PREFIX", ""))
    cluster = KafkaCluster(folder / "kafka", brokers, extra, long_lived)
    notes.print(f"Starting Apache Kafka {kafka_jars.VERSION}")
    stack.callback(cluster.stop)
    cluster.start()
    return cluster


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    try:
        folder.mkdir(0o700, parents=True, exist_ok=True)
        lock = (folder / "lock").open("w")
    except OSError as error:
        raise SetupError(f"--data-dir {folder}: {error.strerror}") from None
    with lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise SetupError(f"another Paystream is using {folder}") from None
        yield
