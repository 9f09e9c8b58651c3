"""Real servers for the whole run, and a throwaway set of topics and tables for each use."""

import gc
import os
import sys
from contextlib import ExitStack

import psycopg
import pytest
from hypothesis import HealthCheck, settings

from ops.local.deployment import ROLES, deployment
from ops.local.infra import isolated, running_infra
from ops.local.kafka import InMemoryKafka
from tests.support import containers
from tests.support.commands import run_forked
from tests.support.rig import open_rig
from tests.support.shop import Shop

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

# The suite starts a hundred processes, which would each compile the source again.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
sys.dont_write_bytecode = False
gc.set_threshold(50_000)

HURRIED = {
    "PAYSTREAM_RETRY_BASE_SECONDS": "0.02",
    "PAYSTREAM_LEASE_SECONDS": "5",
    "KAFKA_PARTITIONS": "2",
}


@pytest.fixture(scope="session")
def infra(tmp_path_factory):
    """The servers that the environment names, else containers, else local ones."""
    given = {k: v for k, v in os.environ.items() if k.startswith(("KAFKA_", "DATABASE_URL"))}
    with ExitStack() as stack:
        if containers.docker_answers():
            given |= stack.enter_context(containers.running(given))
        running = stack.enter_context(running_infra(tmp_path_factory.mktemp("infra"), given))
        running.settings |= given
        if running.kafka:
            running.settings["KAFKA_SESSION_TIMEOUT_SECONDS"] = "3"
        if running.postgres:  # ours alone, and no test cuts the power
            with psycopg.connect(running.postgres.url, autocommit=True) as connection:
                connection.execute("ALTER SYSTEM SET fsync = off")
                connection.execute("SELECT pg_reload_conf()")
        patch = stack.enter_context(pytest.MonkeyPatch.context())
        patch.setattr("ops.local.deployment.run_command", run_forked)
        yield running


@pytest.fixture(scope="session")
def servers(infra):
    if isinstance(infra.kafka, InMemoryKafka):
        pytest.skip("needs Apache Kafka: install Java 17 and Maven, or start Docker")
    return infra.settings | HURRIED


@pytest.fixture(scope="session")
def live(servers, tmp_path_factory):
    """All four roles, shared. A test uses its own carts, and breaks nothing for the others."""
    with (
        isolated(servers) as scratch,
        deployment(scratch, tmp_path_factory.mktemp("live")) as running,
    ):
        running.start(*ROLES)
        yield running


@pytest.fixture
def own(servers, tmp_path):
    """A deployment to break. No role is running yet."""
    with isolated(servers) as scratch, deployment(scratch, tmp_path) as running:
        yield running


@pytest.fixture
async def rig(infra):
    """The sinks' work in this process, on PostgreSQL and the sandbox, without Kafka."""
    with isolated(infra.settings | HURRIED, prefix="") as scratch:
        async with open_rig(scratch) as opened:
            yield opened


@pytest.fixture
async def shop(rig):
    """With the runners running."""
    async with rig.runner():
        yield Shop(rig)
