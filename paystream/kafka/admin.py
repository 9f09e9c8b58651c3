"""Declaring and checking topics. These calls block: use a thread from async code."""

import time
from collections.abc import Callable, Collection, Iterable
from typing import Any

from confluent_kafka import (
    OFFSET_BEGINNING,
    OFFSET_END,
    Consumer,
    KafkaError,
    KafkaException,
    TopicCollection,
    TopicPartition,
)
from confluent_kafka.admin import AdminClient, ClusterMetadata, ConfigResource, ResourceType
from confluent_kafka.cimpl import NewTopic

from paystream.errors import SetupError, UnavailableError
from paystream.kafka.clients import new_client, refusal_in, token_problem, unavailable
from paystream.kafka.config import (
    SILENCE_MS,
    client_config,
    consumer_config,
    group_name,
    topic_name,
)
from paystream.kafka.gaps import Commit
from paystream.kafka.needs import Difference, broker_differences, differences, new_topic_config
from paystream.kafka.needs import TopicState as TopicState
from paystream.kafka.needs import wanted_in_sync as wanted_in_sync
from paystream.moved import moved
from paystream.settings import Settings
from schemas.topics import JOIN_SOURCES, JOIN_TABLES, TOPICS, Topic

__getattr__ = moved(__name__, "paystream.kafka.clients", "Client")

Offsets = dict[tuple[str, int], int]
"""By topic name and partition."""
Commits = dict[tuple[str, int], Commit]

_TIMEOUT_SECONDS = 5
_CREATE_SECONDS = 60


def wanted_replicas(settings: Settings, cluster: ClusterMetadata) -> int:
    return settings.kafka_replication_factor or min(3, len(cluster.brokers))


def is_in_memory(cluster: ClusterMetadata) -> bool:
    """That broker has no controller, and cannot describe topics."""
    return cluster.controller_id not in cluster.brokers


def as_commits(answers: Iterable[TopicPartition]) -> Commits:
    return {(it.topic, it.partition): Commit(it.offset, _note_of(it)) for it in answers}


def _note_of(answer: TopicPartition) -> str:
    try:
        return answer.metadata or ""
    except UnicodeDecodeError as error:  # another tool's, with no NUL, and the memory after it
        return error.object.decode(errors="replace")


class Admin:
    """Threads may share one. A call raises UnavailableError if Kafka does not answer."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._consumers: dict[str, Consumer] = {}
        self._refusal: str | None = None
        config = client_config(settings) | {
            "error_cb": self._note_error,
            "log_level": 0,
            "socket.timeout.ms": SILENCE_MS,
        }
        self._client = new_client(AdminClient, config)

    def metadata(self, timeout: float = _TIMEOUT_SECONDS) -> ClusterMetadata:
        try:
            cluster = self._client.list_topics(timeout=timeout)
        except KafkaException as error:
            self._client.poll(0)  # runs `_note_error`
            if refusal := token_problem(self._settings) or self._refusal:
                raise UnavailableError(refusal) from None
            raise unavailable(error) from None
        self._client.poll(0)
        self._refusal = None  # or it would be blamed for a later outage
        return cluster

    def declare_topics(self) -> list[str]:
        """Create the topics that are missing, and return their names."""
        cluster = self.metadata()
        replicas = wanted_replicas(self._settings, cluster)
        if replicas > len(cluster.brokers):
            raise UnavailableError(  # the others may still be starting
                f"KAFKA_REPLICATION_FACTOR is {replicas}, but {len(cluster.brokers)} brokers are up"
            )
        wanted = [self._new_topic(topic, replicas) for topic in self._missing(cluster)]
        patience = {"request_timeout": _CREATE_SECONDS, "operation_timeout": _CREATE_SECONDS}
        creations = self._client.create_topics(wanted, **patience) if wanted else {}
        for name, creation in creations.items():
            try:
                creation.result()
            except KafkaException as error:
                if error.args[0].code() != KafkaError.TOPIC_ALREADY_EXISTS:
                    raise SetupError(f"cannot create topic {name}: {error.args[0].str()}") from None
        self.check_topics(TOPICS.values(), patience=30)
        return [topic.topic for topic in wanted]

    def check_topics(self, needed: Iterable[Topic[Any]], patience: float = 2) -> None:
        needed = set(needed)
        cluster = self._metadata_with(needed, patience)
        counts = {
            self._name(topic): len(cluster.topics[self._name(topic)].partitions)
            for topic in (*JOIN_SOURCES, *JOIN_TABLES)
            if topic in needed
        }
        if len(set(counts.values())) > 1:
            listed = ", ".join(f"{name} has {count}" for name, count in counts.items())
            raise SetupError(f"the join's topics need equal partition counts: {listed}")

    def describe(
        self, cluster: ClusterMetadata, topics: Iterable[Topic[Any]], timeout: float
    ) -> list[TopicState]:
        by_name = {self._name(topic): topic for topic in topics}
        asked = [ConfigResource(ResourceType.TOPIC, name) for name in by_name]
        answers = self._client.describe_configs(asked, request_timeout=timeout) if asked else {}
        states = []
        for name, resource in zip(by_name, asked, strict=True):
            partitions = cluster.topics[name].partitions.values()
            replicas = min((len(partition.replicas) for partition in partitions), default=0)
            in_sync = min(
                (len(partition.isrs) if partition.leader >= 0 else 0 for partition in partitions),
                default=0,
            )
            config = _config_in(answers[resource])
            states.append(TopicState(by_name[name], name, replicas, in_sync, config))
        return states

    def present(self, cluster: ClusterMetadata) -> list[Topic[Any]]:
        return [topic for topic in TOPICS.values() if self._name(topic) in cluster.topics]

    def differences(self) -> list[Difference]:
        """Between the topics that exist and what we need of them."""
        cluster = self.metadata()
        if is_in_memory(cluster):
            return []
        states = self.describe(cluster, self.present(cluster), _TIMEOUT_SECONDS)
        replicas = wanted_replicas(self._settings, cluster)
        found = differences(states, replicas, self._settings.kafka_retention_days)
        return found + self.broker_differences(cluster, _TIMEOUT_SECONDS)

    def broker_differences(self, cluster: ClusterMetadata, timeout: float) -> list[Difference]:
        """One broker speaks for all. None are found if our user may not describe the cluster."""
        broker = ConfigResource(ResourceType.BROKER, str(cluster.controller_id))
        answer = self._client.describe_configs([broker], request_timeout=timeout)[broker]
        config = {} if answer.exception() else _config_in(answer)
        return broker_differences(config, self._settings.kafka_session_timeout_seconds)

    def topic_id(self, topic: Topic[Any]) -> str:
        """Differs after the topic, or the whole cluster, is made anew."""
        cluster = self.metadata()
        if is_in_memory(cluster):
            return str(cluster.cluster_id)
        return self.topic_ids([topic])[self._name(topic)]

    def topic_ids(self, topics: Iterable[Topic[Any]]) -> dict[str, str]:
        """By name. The in-memory broker has none."""
        names = TopicCollection([self._name(topic) for topic in topics])
        described = self._client.describe_topics(names, request_timeout=_TIMEOUT_SECONDS)
        return {
            name: f"{_result(answer).topic_id.get_most_significant_bits() % 2**64:016x}"
            for name, answer in described.items()
        }

    def partitions(self, topics: Iterable[Topic[Any]]) -> list[TopicPartition]:
        topics = list(topics)
        known, names = self._metadata_with(topics, 2).topics, map(self._name, topics)
        return [TopicPartition(name, n) for name in names for n in sorted(known[name].partitions)]

    def offsets_at(self, partitions: list[TopicPartition], timestamp_ms: int) -> Offsets:
        """The first offsets at or after a time. Negative where there is none."""
        asked = [TopicPartition(tp.topic, tp.partition, timestamp_ms) for tp in partitions]
        found = self._ask("reader", lambda it: it.offsets_for_times(asked, _TIMEOUT_SECONDS))
        return {(answer.topic, answer.partition): answer.offset for answer in found}

    def beginnings(self, partitions: list[TopicPartition]) -> Offsets:
        return self.offsets_at(partitions, OFFSET_BEGINNING)

    def ends(self, partitions: list[TopicPartition]) -> Offsets:
        return self.offsets_at(partitions, OFFSET_END)

    def commits(self, consumer: str, partitions: list[TopicPartition]) -> Commits:
        """As the group left them, whatever became of the log since."""
        return as_commits(
            self._ask(consumer, lambda it: it.committed(partitions, _TIMEOUT_SECONDS))
        )

    def committed(self, consumer: str, partitions: list[TopicPartition]) -> Offsets:
        """Where a consumer would start. That hides what Kafka has deleted: `commits` does not."""
        found, first = self.commits(consumer, partitions), self.beginnings(partitions)
        return {place: max(commit.offset, first[place]) for place, commit in found.items()}

    def lag(self, consumer: str, topics: Iterable[Topic[Any]]) -> int:
        partitions = self.partitions(topics)
        committed = self.committed(consumer, partitions)
        ends = self.ends(partitions)
        return sum(max(0, end - committed[place]) for place, end in ends.items())

    def has_members(self, consumer: str) -> bool:
        """Whether some process is in that group now. The in-memory broker cannot say."""
        if is_in_memory(self.metadata()):
            return False
        group = group_name(self._settings, consumer)
        asked = self._client.describe_consumer_groups([group], request_timeout=_TIMEOUT_SECONDS)
        return bool(_result(asked[group]).members)

    def _ask(
        self, group: str, question: Callable[[Consumer], list[TopicPartition]]
    ) -> list[TopicPartition]:
        # Through a consumer that never joins its group. The admin client's offset calls crash
        # the process (librdkafka 2.16) when a coordinator or a leader moves meanwhile.
        consumer = self._consumers.get(group)
        if consumer is None:
            config = consumer_config(self._settings, group)
            quiet = {"enable.auto.commit": False, "log_level": 0}
            consumer = self._consumers[group] = new_client(Consumer, config | quiet)
        try:
            answers = question(consumer)
            for answer in answers:
                if answer.error:
                    raise KafkaException(answer.error)
            return answers
        except KafkaException as error:
            failure = unavailable(error)
            # It reads no topic, so it would keep a leader that has left for a quarter of an hour.
            self._consumers.pop(group, None)
        finally:
            consumer.consume(100, 0)  # empties its queue of connection errors
        del consumer  # it ends on this thread, or on another that is still asking it
        raise failure

    def _metadata_with(self, topics: Collection[Topic[Any]], patience: float) -> ClusterMetadata:
        """Each broker hears of a new topic in its own time, and any of them may answer."""
        deadline = time.monotonic() + patience
        while True:
            cluster = self.metadata()
            missing = [self._name(topic) for topic in self._missing(cluster) if topic in topics]
            if not missing:
                return cluster
            if time.monotonic() > deadline:
                raise SetupError(f"missing topics ({', '.join(missing)}): run `paystream migrate`")
            time.sleep(0.1)

    def _name(self, topic: Topic[Any]) -> str:
        return topic_name(self._settings, topic)

    def _missing(self, cluster: ClusterMetadata) -> list[Topic[Any]]:
        return [topic for topic in TOPICS.values() if self._name(topic) not in cluster.topics]

    def _new_topic(self, topic: Topic[Any], replicas: int) -> NewTopic:
        config = new_topic_config(topic, replicas, self._settings.kafka_retention_days)
        return NewTopic(self._name(topic), self._settings.kafka_partitions, replicas, config=config)

    def _note_error(self, error: KafkaError) -> None:
        self._refusal = refusal_in(self._settings, error) or self._refusal


def _config_in(answer: Any) -> dict[str, str]:
    error = answer.exception()
    if error and error.args[0].code() == KafkaError.TOPIC_AUTHORIZATION_FAILED:
        return {}
    return {key: it.value for key, it in _result(answer).items() if it.value is not None}


def _result(future: Any) -> Any:
    try:
        return future.result()
    except KafkaException as error:
        raise unavailable(error) from None
