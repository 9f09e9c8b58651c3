"""Rules for how a topic keeps and copies its records."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

from ops.doctor.finding import Finding, fault, warning
from paystream.kafka.admin import TopicState, wanted_in_sync

_REASSIGN = "with kafka-reassign-partitions.sh."


def judge_topics(states: Sequence[TopicState], wanted_replicas: int) -> list[Finding]:
    """One finding for each problem, naming the topics that have it."""
    having: dict[Finding, list[str]] = defaultdict(list)
    for state in states:
        for problem in (*_compaction(state), *_replication(state, wanted_replicas)):
            having[problem].append(state.name)
    findings = []
    for problem, names in having.items():
        which = "every topic" if len(names) == len(states) > 1 else ", ".join(names)
        findings.append(replace(problem, detail=f"{problem.detail} ({which})"))
    return findings


def _compaction(state: TopicState) -> Iterator[Finding]:
    policies = {it.strip() for it in state.config.get("cleanup.policy", "delete").split(",")}
    if state.topic.compacted and policies != {"compact"}:
        detail = "a table's topic must be compacted only, or retention deletes the join's state"
        yield fault("topics", detail, _alter("cleanup.policy=compact"))
    elif not state.topic.compacted and "compact" in policies:
        detail = "compaction deletes all but the last event of each key"
        yield fault("topics", detail, _alter("cleanup.policy=delete"))


def _replication(state: TopicState, wanted: int) -> Iterator[Finding]:
    replicas, least = state.replicas, int(state.config.get("min.insync.replicas", 1))
    if replicas < wanted:
        detail = f"the replication factor is {replicas}, not {wanted}"
        yield fault("topics", detail, f"Add replicas {_REASSIGN} Or set KAFKA_REPLICATION_FACTOR.")
    elif replicas == 1:
        detail = "each record has one copy, so a lost disk loses acknowledged webhooks"
        yield warning(
            "topics", detail, f"In production, use three brokers; add replicas {_REASSIGN}"
        )

    mend = _alter(f"min.insync.replicas={wanted_in_sync(replicas)}")
    if least > replicas:
        yield fault(
            "topics", f"min.insync.replicas is {least}, above the {replicas} replicas", mend
        )
    elif least < wanted_in_sync(replicas):
        yield fault("topics", "min.insync.replicas lets one broker acknowledge alone", mend)

    bring_back = "Start the brokers that are down, and let them catch up."
    if state.in_sync < min(least, replicas):
        yield fault("topics", "too few replicas are in sync, so writes fail", bring_back)
    elif state.in_sync < replicas:
        yield warning("topics", "some replicas are out of sync", bring_back)

    if state.config.get("unclean.leader.election.enable") == "true":
        detail = "a replica that lacks acknowledged records may become the leader"
        yield fault("topics", detail, _alter("unclean.leader.election.enable=false"))


def _alter(setting: str) -> str:
    return (
        "For each, run: kafka-configs.sh --bootstrap-server BROKER --alter --topic TOPIC "
        f"--add-config {setting}"
    )
