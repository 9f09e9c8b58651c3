"""Real servers for the whole run, and a throwaway set of topics and tables for each use."""

import gc
import os
import sys
from contextlib import ExitStack, closing

import psycopg
import pytest
from hypothesis import HealthCheck, settings

from ops.local.deployment import ROLES, deployment
from ops.local.infra import isolated, running_infra
from ops.local.kafka import InMemoryKafka
from tests.support import containers, tools
from tests.support.commands import ForkedRole, run_forked
from tests.support.rig import open_rig
from tests.support.schema import ReusedSchema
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

_LIVE = pytest.StashKey()

HURRIED = {
    "PAYSTREAM_RETRY_BASE_SECONDS": "0.02",
    "PAYSTREAM_LEASE_SECONDS": "5",
    "KAFKA_PARTITIONS": "2",
}


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """A file stays on one worker, and so do all tests of `live`. The slow ones go first."""
    for item in items:
        group = (
            "live" if "live" in item.fixturenames else f"{item.path.parent.name}-{item.path.stem}"
        )
        item.add_marker(pytest.mark.xdist_group(group))
    order = {"system": 0, "simulate": 1, "effects": 2}
    items.sort(key=lambda it: ("live" not in it.fixturenames, order.get(it.path.parent.name, 3)))


def pytest_sessionfinish():
    gc.freeze()  # or pytest walks the whole heap five times on its way out


def pytest_unconfigure(config):
    """The last lines of all say what a missing program kept from running."""
    reporter = config.pluginmanager.get_plugin("terminalreporter")
    reasons = [str(it.longrepr[2]) for it in reporter.stats.get("skipped", ())] if reporter else []
    for line in tools.what_was_skipped(reasons):
        reporter.write_line(line, yellow=True)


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
                # The suite logs in thousands of times.
                connection.execute("SET scram_iterations = 1")
                connection.execute(f"ALTER ROLE paystream PASSWORD '{running.postgres.password}'")
        patch = stack.enter_context(pytest.MonkeyPatch.context())
        patch.setattr("ops.local.deployment.run_command", run_forked)
        patch.setattr("ops.local.deployment.RoleProcess", ForkedRole)
        yield running


@pytest.fixture(scope="session")
def servers(infra):
    if isinstance(infra.kafka, InMemoryKafka):
        pytest.skip("needs Apache Kafka: install Java 17 and Maven, or start Docker")
    return infra.settings | HURRIED


@pytest.fixture(scope="session")
def live(servers, tmp_path_factory, request):
    """All four roles, shared. A test uses its own carts, and breaks nothing for the others."""
    with ExitStack() as stack:
        scratch = stack.enter_context(isolated(servers))
        running = stack.enter_context(deployment(scratch, tmp_path_factory.mktemp("live")))
        running.start(*ROLES)
        request.config.stash[_LIVE] = stack
        yield running


@pytest.hookimpl(trylast=True)
def pytest_runtest_teardown(item, nextitem):
    """Idle roles poll, which would slow the rest of the run."""
    if nextitem and "live" not in nextitem.fixturenames and _LIVE in item.config.stash:
        item.config.stash[_LIVE].close()


@pytest.fixture
def own(servers, tmp_path):
    """A deployment to break. No role is running yet."""
    with isolated(servers) as scratch, deployment(scratch, tmp_path) as running:
        yield running


@pytest.fixture(scope="session")
def schema(infra):
    with closing(ReusedSchema(infra.settings | HURRIED)) as reused:
        yield reused


@pytest.fixture
async def rig(schema):
    """The sinks' work in this process, on PostgreSQL and the sandbox, without Kafka."""
    async with open_rig(schema.as_new(), is_migrated=True) as opened:
        yield opened


@pytest.fixture
async def shop(rig):
    """With the runners running."""
    async with rig.runner():
        yield Shop(rig)
