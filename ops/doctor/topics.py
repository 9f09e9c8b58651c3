"""Findings on how the topics keep and copy their records."""

from collections.abc import Callable, Iterator, Sequence

from ops.doctor.finding import Finding, fault, warning
from paystream.kafka.needs import Difference, TopicState, differences

_BRING_BACK = "Start the brokers that are down, and let them catch up."


def judge_topics(
    states: Sequence[TopicState], wanted_replicas: int, retention_days: int | None = None
) -> list[Finding]:
    """One finding for each problem, naming the topics that have it."""
    found = differences(states, wanted_replicas, retention_days)
    return [*(as_finding(it, len(states)) for it in found), *_copies(states, wanted_replicas)]


def as_finding(difference: Difference, topics: int = 0) -> Finding:
    where = which(difference.topics, topics)
    check = "topics" if difference.topics else "broker"
    kind = fault if difference.is_dangerous else warning
    return kind(check, f"{difference.detail} ({where})", difference.remedy)


def which(names: Sequence[str], of: int) -> str:
    return "every topic" if len(names) == of > 1 else ", ".join(names) or "the brokers"


def _copies(states: Sequence[TopicState], wanted: int) -> Iterator[Finding]:
    """What no setting of a topic mends."""

    def those(has_it: Callable[[TopicState], bool]) -> str:
        names = [state.name for state in states if has_it(state)]
        return which(names, len(states)) if names else ""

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
