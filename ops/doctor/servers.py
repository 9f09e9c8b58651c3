"""Kafka, the schema registry and PostgreSQL."""

import asyncio
import re
from collections.abc import Iterator

from confluent_kafka.admin import ClusterMetadata

from ops.doctor.finding import Finding, fault, ok, skipped
from ops.doctor.topics import judge_topics
from paystream.db.database import Database
from paystream.db.migrate import check_tables
from paystream.errors import PaystreamError, SetupError, UnavailableError, describe
from paystream.kafka.admin import Admin, is_in_memory, wanted_replicas
from paystream.kafka.config import topic_name
from paystream.kafka.registry import open_codec
from paystream.settings import Settings
from schemas.topics import TOPICS

# The driver quotes parts of the address. With an unescaped `@`, they hold part of the password.
_QUOTED = re.compile(r"""(?<!\w)(["']).*?\1(?=[\s:,]|$)""")


def check_kafka(settings: Settings, timeout: float) -> list[Finding]:
    try:
        admin = Admin(settings)
        cluster = admin.metadata(timeout)
    except PaystreamError as error:
        remedy = "Check that Kafka is up, and KAFKA_BOOTSTRAP_SERVERS and KAFKA_SECURITY_PROTOCOL."
        return [fault("broker", str(error), remedy), skipped("topics", "needs the broker")]
    findings = [ok("broker", f"brokers up: {len(cluster.brokers)}")]
    try:
        findings.extend(_check_topics(settings, admin, cluster, timeout))
    except UnavailableError as error:
        remedy = "Check the brokers' advertised addresses, and our right to DescribeConfigs."
        findings.append(fault("topics", str(error), remedy))
    if not any(finding.status == "fault" for finding in findings):
        findings.insert(1, ok("topics", f"all {len(TOPICS)} are there"))
    return findings


def _check_topics(
    settings: Settings, admin: Admin, cluster: ClusterMetadata, timeout: float
) -> Iterator[Finding]:
    present = [it for it in TOPICS.values() if topic_name(settings, it) in cluster.topics]
    # Apart, because `check_topics` stops at its first complaint.
    for topics, remedy in (
        (
            set(TOPICS.values()).difference(present),
            "Check KAFKA_TOPIC_PREFIX, and then run `paystream migrate`.",
        ),
        (
            present,
            "If they are empty, delete them and run `paystream migrate`. Else stop the roles and "
            "raise the smaller counts with kafka-topics.sh --alter; that moves keys, so then run "
            "`paystream replay streams --from earliest`.",
        ),
    ):
        try:
            admin.check_topics(topics, patience=0)
        except SetupError as error:
            yield fault("topics", str(error), remedy)
    if is_in_memory(cluster):
        yield skipped("topics", "this broker cannot describe compaction or replication")
    else:
        states = admin.describe(cluster, present, timeout)
        yield from judge_topics(states, wanted_replicas(settings, cluster))


def check_registry(settings: Settings) -> list[Finding]:
    if settings.schema_registry_url is None:
        return [skipped("registry", "SCHEMA_REGISTRY_URL is not set, so the ids are built in")]
    try:
        open_codec(settings)
    except SetupError as error:
        remedy = "Check the path in SCHEMA_REGISTRY_URL, and then run `paystream migrate`."
        return [fault("registry", str(error), remedy)]
    except UnavailableError as error:
        remedy = "Check that it is up, and the address and credentials in SCHEMA_REGISTRY_URL."
        return [fault("registry", str(error), remedy)]
    return [ok("registry", "it has every topic's schema")]


async def check_database(settings: Settings, timeout: float) -> list[Finding]:
    def unusable(detail: str) -> list[Finding]:
        remedy = "Check that PostgreSQL is up, and each part of DATABASE_URL; write `@` as %40."
        return [fault("database", detail, remedy), skipped("migrations", "needs the database")]

    try:
        database = Database(settings)
    except SetupError as error:
        return unusable(str(error))
    answers = ok("database", "PostgreSQL answers")
    try:
        async with asyncio.timeout(timeout):
            await check_tables(database)
    except SetupError as error:
        remedy = "Run `paystream migrate`, and let the user in DATABASE_URL use the tables."
        return [answers, fault("migrations", str(error), remedy)]
    except TimeoutError:
        return unusable(f"PostgreSQL at DATABASE_URL did not answer within {timeout:g} s")
    except Exception as error:  # the driver refuses an unknown option with an error of its own
        return unusable(_QUOTED.sub("...", describe(error)))
    finally:
        await database.close()
    return [answers, ok("migrations", "the tables are up to date")]
