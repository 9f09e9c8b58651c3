"""Findings on how the topics keep and copy their records."""

from collections.abc import Callable, Iterator, Sequence

from ops.doctor.finding import Finding, fault, warning
from paystream.kafka.needs import TopicState, differences

_BRING_BACK = "Start the brokers that are down, and let them catch up."


def judge_topics(
    states: Sequence[TopicState], wanted_replicas: int, retention_days: int | None = None
) -> list[Finding]:
    """One finding for each problem, naming the topics that have it."""
    findings = []
    for it in differences(states, wanted_replicas, retention_days):
        detail = f"{it.detail} ({which(it.topics, len(states))})"
        findings.append((fault if it.is_dangerous else warning)("topics", detail, it.remedy))
    return [*findings, *_copies(states, wanted_replicas)]


def which(names: Sequence[str], of: int) -> str:
    return "every topic" if len(names) == of > 1 else ", ".join(names)


def _copies(states: Sequence[TopicState], wanted: int) -> Iterator[Finding]:
    """What no setting of a topic mends."""

    def those(has_it: Callable[[TopicState], bool]) -> str:
        return which([state.name for state in states if has_it(state)], len(states))

    if names := those(lambda it: it.replicas == wanted == 1):
        detail = f"each record has one copy, so a lost disk loses acknowledged webhooks ({names})"
        remedy = "In production, use three brokers; add replicas with kafka-reassign-partitions.sh."
        yield warning("topics", detail, remedy)
    if names := those(_refuses_writes):
        detail = f"too few replicas are in sync, so writes fail ({names})"
        yield fault("topics", detail, _BRING_BACK)
    if names := those(lambda it: it.in_sync < it.replicas and not _refuses_writes(it)):
        yield warning("topics", f"some replicas are out of sync ({names})", _BRING_BACK)


def _refuses_writes(state: TopicState) -> bool:
    return state.in_sync < min(int(state.config.get("min.insync.replicas", 1)), state.replicas)
