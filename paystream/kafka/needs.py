"""What each topic needs. `migrate` creates topics by it, and it and `doctor` compare them with it.

Left out on purpose: `delete.retention.ms`, since a table that misses a tombstone expires the row
again, and `compression.type`, since both clients read every codec.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from paystream.kafka.gaps import MAX_NOTE_BYTES
from schemas.events import DeadLetter
from schemas.topics import JOIN_TABLES, MAX_DEAD_LETTER_BYTES, MAX_RECORD_BYTES, Topic

DAY_MS = 86_400_000
ERASED_WITHIN_DAYS = 14
_CLOCK_SKEW_MS = 600_000
_REASSIGN = "Add replicas with kafka-reassign-partitions.sh"


class TopicState(NamedTuple):
    """A topic as the cluster has it. The counts are those of its weakest partition."""

    topic: Topic[Any]
    name: str
    replicas: int
    in_sync: int
    config: dict[str, str]
    """Empty if our user may not read it."""

    def limit(self, setting: str) -> int | None:
        """`retention.ms` or `retention.bytes`, if Kafka deletes by it."""
        value = int(self.config.get(setting, -1))
        return value if value >= 0 and "delete" in _policies(self.config) else None


@dataclass(frozen=True)
class Difference:
    """A setting that is not as needed. A dangerous one can lose or refuse a webhook."""

    setting: str
    found: str
    needed: str
    is_dangerous: bool
    detail: str
    remedy: str
    topics: tuple[str, ...] = ()
    """By their names in Kafka. Empty for a setting of the brokers."""


class _Harm(NamedTuple):
    why: str
    is_dangerous: bool = True
    or_else: str = ""


class _Need(NamedTuple):
    setting: str
    value: int | str
    harm: Callable[[TopicState], _Harm | None]
    """Asked only if the topic has another value. None where that does as well."""
    is_declared: bool = True
    """False where every default is good, and some brokers do not let it be set."""


def wanted_in_sync(replicas: int) -> int:
    return min(2, replicas)


def new_topic_config(
    topic: Topic[Any], replicas: int, retention_days: int | None
) -> dict[str, str]:
    needs = _needs(topic, replicas, retention_days)
    return {need.setting: str(need.value) for need in needs if need.is_declared}


def differences(
    states: Iterable[TopicState], replicas: int, retention_days: int | None
) -> list[Difference]:
    """Each once, with the topics that have it. The dangerous ones come first."""
    having: defaultdict[Difference, list[str]] = defaultdict(list)
    for state in states:
        for difference in _differences(state, replicas, retention_days):
            having[difference].append(state.name)
    found = [replace(it, topics=tuple(names)) for it, names in having.items()]
    return sorted(found, key=lambda it: not it.is_dangerous)


def broker_differences(config: Mapping[str, str], session_seconds: float) -> list[Difference]:
    """Of the settings that govern consumer groups. One that is not shown is not judged."""
    session_ms, week = int(session_seconds * 1000), 7 * 24 * 60
    no_joining = _Harm("no consumer can join", True, "Change KAFKA_SESSION_TIMEOUT_SECONDS")
    no_commit = _Harm("a consumer that has passed deleted records cannot commit")
    from_the_start = _Harm("a group that is stopped for longer reads every record again", False)
    found = []
    for setting, bound, needed, harm in (
        ("group.min.session.timeout.ms", "at most", session_ms, no_joining),
        ("group.max.session.timeout.ms", "at least", session_ms, no_joining),
        ("offset.metadata.max.bytes", "at least", MAX_NOTE_BYTES, no_commit),
        ("offsets.retention.minutes", "at least", week, from_the_start),
    ):
        value = int(config.get(setting, needed))
        if value > needed if bound == "at most" else value < needed:
            detail = f"{setting} is {value}, not {bound} {needed}: {harm.why}"
            remedy = f"{harm.or_else}, or change" if harm.or_else else "Change"
            remedy += " it in the brokers' configuration."
            wanted = f"{bound} {needed}"
            found.append(Difference(setting, str(value), wanted, harm.is_dangerous, detail, remedy))
    return found


def _needs(topic: Topic[Any], replicas: int, retention_days: int | None) -> Iterator[_Need]:
    """The table."""
    kept_ms = retention_days * DAY_MS if retention_days else -1
    yield _Need("cleanup.policy", "compact" if topic.compacted else "delete", _of_the_policy)
    yield _Need("retention.ms", kept_ms, lambda state: _of_retention(state, kept_ms))
    yield _Need("retention.bytes", -1, _of_a_size_limit)
    largest = MAX_DEAD_LETTER_BYTES if topic.record is DeadLetter else MAX_RECORD_BYTES
    why = "a large webhook gets 503 each time, and a large record stops whoever writes it"
    yield _at_least("max.message.bytes", largest, why)
    yield _at_least("segment.bytes", largest, why)._replace(is_declared=False)
    if topic in JOIN_TABLES:
        why = "a sink that is behind can miss a version of a cart"
        yield _at_least("min.compaction.lag.ms", 7 * DAY_MS, why)
        yield _Need("max.compaction.lag.ms", ERASED_WITHIN_DAYS * DAY_MS, _of_late_compaction)
    yield _Need("min.insync.replicas", wanted_in_sync(replicas), _of_in_sync)
    unclean = _Harm("a replica that lacks acknowledged records may become the leader")
    yield _Need("unclean.leader.election.enable", "false", lambda _: unclean)
    stamped = _Harm("a replay or an export from a time goes by the brokers' clocks", False)
    yield _Need("message.timestamp.type", "CreateTime", lambda _: stamped)
    for side in ("before", "after", "difference"):
        why = "a host whose clock is off by more has its records refused"
        need = _at_least(f"message.timestamp.{side}.max.ms", _CLOCK_SKEW_MS, why)
        yield need._replace(is_declared=False)


def _at_least(setting: str, least: int, why: str) -> _Need:
    return _Need(setting, least, lambda it: _Harm(why) if int(it.config[setting]) < least else None)


def _of_the_policy(state: TopicState) -> _Harm | None:
    policies = _policies(state.config)
    if not state.topic.compacted:
        why = "compaction deletes all but the last event of each key"
        return _Harm(why) if "compact" in policies else None
    kept = "the join's state" if state.topic in JOIN_TABLES else "the record that must stay"
    why = f"it must be compacted only, or retention deletes {kept}"
    return _Harm(why) if policies != {"compact"} else None


def _of_retention(state: TopicState, wanted_ms: int) -> _Harm | None:
    kept_ms = state.limit("retention.ms")
    if kept_ms is not None and (wanted_ms < 0 or kept_ms < wanted_ms):
        why = "Kafka deletes older records, read or not, and no replay or restore reaches them"
        days = kept_ms // DAY_MS
        can_accept = days and not state.topic.compacted
        return _Harm(why, True, f"set KAFKA_RETENTION_DAYS={days}" if can_accept else "")
    if state.topic.compacted or wanted_ms < 0:
        return None
    return _Harm("personal data stays for longer than KAFKA_RETENTION_DAYS", False)


def _of_late_compaction(state: TopicState) -> _Harm | None:
    is_late = int(state.config["max.compaction.lag.ms"]) > ERASED_WITHIN_DAYS * DAY_MS
    return _Harm("an erased cart's older versions may stay for good", False) if is_late else None


def _of_a_size_limit(state: TopicState) -> _Harm | None:
    why = "a full partition loses its oldest records, read or not, however new they are"
    return None if state.limit("retention.bytes") is None else _Harm(why)


def _of_in_sync(state: TopicState) -> _Harm | None:
    least = int(state.config["min.insync.replicas"])
    if least > state.replicas:
        return _Harm(f"writes can fail, since it is above the {state.replicas} replicas")
    if least < wanted_in_sync(state.replicas):
        return _Harm("it lets one broker acknowledge alone")
    return _Harm("writes fail while one broker is away", False) if least == state.replicas else None


def _differences(state: TopicState, replicas: int, days: int | None) -> Iterator[Difference]:
    if state.replicas < replicas:
        why = "a lost broker can lose acknowledged webhooks"
        detail = f"{why}: the replication factor is {state.replicas}, not {replicas}"
        remedy = f"{_REASSIGN}. Or set KAFKA_REPLICATION_FACTOR."
        yield Difference("replicas", str(state.replicas), str(replicas), True, detail, remedy)
    if not state.config:
        detail = "the settings were not checked: this Kafka user lacks the right to DescribeConfigs"
        remedy = "Grant it on each topic, with `python -m ops.kafka_access ROLE PRINCIPAL`."
        yield Difference("DescribeConfigs", "denied", "allowed", False, detail, remedy)
    for need in _needs(state.topic, state.replicas, days):
        found, needed = state.config.get(need.setting), str(need.value)
        if found not in (None, needed) and (harm := need.harm(state)):
            detail = f"{need.setting} is {found}, not {needed}: {harm.why}"
            command = (
                "kafka-configs.sh --bootstrap-server BROKER --alter --topic TOPIC "
                f"--add-config {need.setting}={needed}"
            )
            remedy = f"To accept it, {harm.or_else}. Else for" if harm.or_else else "For"
            remedy += f" each, run: {command}"
            yield Difference(need.setting, str(found), needed, harm.is_dangerous, detail, remedy)


def _policies(config: Mapping[str, str]) -> set[str]:
    return {it.strip() for it in config.get("cleanup.policy", "delete").split(",")}
