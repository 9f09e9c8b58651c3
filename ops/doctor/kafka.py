"""Kafka's brokers and our topics."""

from collections.abc import Iterator

from confluent_kafka.admin import ClusterMetadata

from ops.doctor.finding import Finding, fault, ok, skipped
from ops.doctor.topics import as_finding, judge_topics
from paystream.errors import PaystreamError, SetupError, UnavailableError
from paystream.kafka.admin import Admin, is_in_memory, wanted_replicas
from paystream.settings import Settings
from schemas.topics import TOPICS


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
        remedy = "Check the brokers' advertised addresses."
        findings.append(fault("topics", str(error), remedy))
    if not any(finding.status == "fault" for finding in findings):
        findings.insert(1, ok("topics", f"all {len(TOPICS)} are there"))
    return findings


def _check_topics(
    settings: Settings, admin: Admin, cluster: ClusterMetadata, timeout: float
) -> Iterator[Finding]:
    present = admin.present(cluster)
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
        replicas = wanted_replicas(settings, cluster)
        yield from judge_topics(states, replicas, settings.kafka_retention_days)
        yield from map(as_finding, admin.broker_differences(cluster, timeout))
