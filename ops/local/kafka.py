"""Apache Kafka in KRaft mode on loopback, or librdkafka's in-memory stand-in."""

import base64
import subprocess
import sys
import uuid
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path

from confluent_kafka import Producer

from ops.local import kafka_jars
from ops.local.process import LOOPBACK, Child, free_port, is_listening
from paystream.errors import SetupError
from schemas.topics import TOPICS

_JAVA = (
    "java",
    "-XX:+UseSerialGC",
    "-XX:-UsePerfData",
    "-Djava.net.preferIPv4Stack=true",
    "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn",
    "-Dorg.slf4j.simpleLogger.showDateTime=true",
)
# Without the optimising compiler Java starts sooner, and stays slower.
_QUICK_START = ("-Xmx768m", "-XX:TieredStopAtLevel=1")
_HUGE_PAGES = ("-XX:+UseTransparentHugePages",) if sys.platform == "linux" else ()
# Kafka's own heap size. Most of it is for young objects, or the broker pauses every few seconds.
_LONG_LIFE = ("-Xms1g", "-Xmx1g", "-Xmn700m", *_HUGE_PAGES)

Extra = Callable[[dict[str, object]], Mapping[str, object]]


class KafkaCluster:
    """Each node is both broker and controller. `extra` adds properties to every node."""

    def __init__(
        self,
        folder: Path,
        nodes: int = 1,
        extra: Extra = lambda _: {},
        long_lived: bool = False,
    ) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self._folder = folder
        self._extra = extra
        tuning = _LONG_LIFE if long_lived else _QUICK_START
        self._java = (*_JAVA, *tuning, "-cp", kafka_jars.classpath())
        self.nodes = [
            Child(f"kafka-{n}", [*self._java, "kafka.Kafka", f"kafka-{n}.properties"], folder)
            for n in range(nodes)
        ]
        for node in self.nodes:
            node.end_leftover()
        self._ports = [free_port(folder / f"broker-{n}.port") for n in range(nodes)]
        self._controller_ports = [free_port(folder / f"controller-{n}.port") for n in range(nodes)]
        self.bootstrap_servers = ",".join(f"{LOOPBACK}:{port}" for port in self._ports)

    def start(self) -> None:
        for number, node in enumerate(self.nodes):
            self._prepare(number)
            node.start()

    def wait(self) -> None:
        for node, port in zip(self.nodes, self._ports, strict=True):
            node.wait_until(partial(is_listening, port))

    def stop(self) -> None:
        for node in self.nodes:
            # One by one, the last nodes of a cluster would wait for a quorum that has gone.
            node.stop() if len(self.nodes) == 1 else node.kill()

    def _prepare(self, number: int) -> None:
        config = self._folder / f"kafka-{number}.properties"
        properties = self._properties(number)
        properties |= self._extra(properties)
        config.write_text("".join(f"{name}={value}\n" for name, value in properties.items()))
        if (self._folder / f"data-{number}" / "meta.properties").exists():
            return
        arguments = ["format", f"--cluster-id={self._cluster_id()}", "--config", config.name]
        formatting = subprocess.run(
            [*self._java, "kafka.tools.StorageTool", *arguments],
            cwd=self._folder,
            capture_output=True,
            text=True,
            check=False,
        )
        if formatting.returncode:
            raise SetupError(f"cannot format Kafka's folder: {formatting.stderr[-500:]}")

    def _cluster_id(self) -> str:
        path = self._folder / "cluster-id"
        if not path.exists():
            path.write_text(base64.urlsafe_b64encode(uuid.uuid4().bytes).decode().rstrip("="))
        return path.read_text()

    def _properties(self, number: int) -> dict[str, object]:
        listener = f"PLAINTEXT://{LOOPBACK}:{self._ports[number]}"
        voters = (f"{n}@{LOOPBACK}:{port}" for n, port in enumerate(self._controller_ports))
        return {
            "node.id": number,
            "process.roles": "broker,controller",
            "controller.quorum.voters": ",".join(voters),
            "controller.listener.names": "CONTROLLER",
            "listeners": f"{listener},CONTROLLER://{LOOPBACK}:{self._controller_ports[number]}",
            "advertised.listeners": listener,
            "log.dirs": f"data-{number}",
            "auto.create.topics.enable": "false",
            "group.initial.rebalance.delay.ms": 0,
            "group.min.session.timeout.ms": 1000,
            "offsets.topic.num.partitions": 1,
            "offsets.topic.replication.factor": min(3, len(self.nodes)),
            "min.insync.replicas": min(2, len(self.nodes)),
            # A killed broker is fenced, and may come back, after this long.
            "broker.session.timeout.ms": 4000,
            "broker.heartbeat.interval.ms": 500,
            "log.cleaner.dedupe.buffer.size": 16 << 20,
            "log.index.size.max.bytes": 1 << 20,
            "num.network.threads": 2,
            "num.io.threads": 2,
        }


class InMemoryKafka:
    """It lives in this process, keeps only a few megabytes a partition, and ends with it."""

    def __init__(self, prefix: str) -> None:
        self._host = Producer({"test.mock.num.brokers": 1, "log_level": 0})
        for name in TOPICS:  # it has no CreateTopics, and makes a topic when asked about one
            cluster = self._host.list_topics(prefix + name, timeout=10)
        broker = next(iter(cluster.brokers.values()))
        self.bootstrap_servers = f"{broker.host}:{broker.port}"
