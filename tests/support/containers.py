"""Kafka and PostgreSQL from testcontainers, where a Docker engine answers."""

from contextlib import ExitStack, contextmanager

import docker


def docker_answers():
    try:
        return docker.from_env(timeout=3).ping()
    except (docker.errors.DockerException, OSError):
        return False


@contextmanager
def running(given):
    from testcontainers.kafka import KafkaContainer
    from testcontainers.postgres import PostgresContainer

    started = {}
    with ExitStack() as stack:
        if "KAFKA_BOOTSTRAP_SERVERS" not in given:
            kafka = KafkaContainer().with_kraft()
            stack.enter_context(kafka.with_env("KAFKA_AUTO_CREATE_TOPICS_ENABLE", "false"))
            started["KAFKA_BOOTSTRAP_SERVERS"] = kafka.get_bootstrap_server()
        if "DATABASE_URL" not in given:
            postgres = stack.enter_context(PostgresContainer("postgres:16", driver=None))
            started["DATABASE_URL"] = postgres.get_connection_url()
        yield started
