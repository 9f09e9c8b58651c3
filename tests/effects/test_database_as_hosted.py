"""PostgreSQL with others' defaults, behind PgBouncer, and behind a proxy that falls silent."""

import asyncio
from contextlib import asynccontextmanager, suppress
from datetime import UTC, datetime, timedelta

import psycopg
import pytest
from sqlalchemy import make_url

from ops.doctor.database import check_database
from ops.local.process import LOOPBACK, free_port
from ops.local.proxy import BOTH_WAYS, Proxy
from ops.sandbox.webhooks import line, p2m, synced
from paystream.db.database import POOL_SIZE, Database
from paystream.db.migrate import check_tables, migrate_tables
from paystream.db.stranded import end_the_stranded
from paystream.errors import SetupError, UnavailableError
from paystream.settings import load_settings
from paystream.waiting import until_available
from tests.support.hosting import ask, changed, own_database, pgbouncer
from tests.support.rig import open_rig, until

ODD_DEFAULTS = {
    "synchronous_commit": "off",
    "datestyle": "SQL, DMY",
    "intervalstyle": "sql_standard",
    "timezone": "Asia/Kathmandu",
    "bytea_output": "escape",
    "standard_conforming_strings": "off",
    "default_transaction_isolation": "serializable",
    "lock_timeout": "1ms",
}
EVERY_SETTING = "SELECT json_object_agg(name, setting) FROM pg_settings"


@pytest.fixture
def server(infra):
    if not infra.postgres:
        pytest.skip("needs a PostgreSQL of the suite's own")
    return infra.postgres.url


@asynccontextmanager
async def opened(url, **settings):
    database = Database(load_settings({"DATABASE_URL": url, **settings}))
    try:
        yield database
    finally:
        await database.close()


async def value(database, sql, **parameters):
    async with database.session() as session:
        return await session.value(sql, **parameters)


async def pay(url, token, order):
    """Migrates, and saves one cart, as a new process would."""
    async with open_rig({"DATABASE_URL": url}) as rig:
        await rig.settle(p2m(token, line(f"L-{order}")), synced(token, order))
        assert (await rig.api.get(f"/v1/carts/{token}")).json()["status"] == "recorded"
        assert (await rig.api.get("/v1/decisions")).json()["rows"] == []
        assert len(rig.saved) == 1


async def test_a_cart_is_saved_whatever_the_databases_defaults(server):
    moment, span = datetime(2026, 3, 2, tzinfo=UTC), timedelta(days=-1, seconds=5)
    with own_database(server, **ODD_DEFAULTS) as url:
        await pay(url, "c", 1)
        async with opened(url) as database:
            for it in (moment, span, b"\\\x00"):
                assert await value(database, "SELECT %(it)s", it=it) == it


@pytest.mark.parametrize(
    ("default", "ours"), [("off", "on"), ("local", "on"), ("remote_apply", "remote_apply")]
)
async def test_commits_are_durable_and_a_stricter_level_stays(server, tmp_path, default, ours):
    with (
        own_database(server, synchronous_commit=default) as url,
        pgbouncer(url, tmp_path) as pooled,
    ):
        for way in (url, pooled):
            async with opened(way) as database:
                assert await value(database, "SHOW synchronous_commit") == ours
                async with database.transaction() as session:
                    assert await session.value("SHOW synchronous_commit") == ours


async def test_a_commit_that_no_standby_confirmed_is_not_taken_for_one(server):
    waiting = "SELECT max(pid) FROM pg_stat_activity WHERE wait_event = 'SyncRep'"
    with own_database(server) as url:
        ask(url, "CREATE TABLE kept (n int)")
        ask(url, "ALTER SYSTEM SET synchronous_standby_names = 'gone'", "SELECT pg_reload_conf()")
        try:
            async with opened(url) as database:

                async def keep_writing():  # until the checkpointer has heard of the standby
                    while True:
                        await value(database, "INSERT INTO kept VALUES (%(n)s)", n=1)

                writing = asyncio.create_task(keep_writing())
                ask(url, f"SELECT pg_cancel_backend({await until(lambda: ask(url, waiting))})")
                with pytest.raises(UnavailableError, match="not confirmed"):
                    await writing
        finally:
            ask(url, "ALTER SYSTEM RESET synchronous_standby_names", "SELECT pg_reload_conf()")


@pytest.mark.parametrize("is_pooled", [False, True])
async def test_a_limit_on_idle_sessions_fails_no_statement(server, tmp_path, is_pooled):
    with (
        own_database(server, idle_session_timeout="500ms") as url,
        pgbouncer(url, tmp_path) as pooled,
    ):
        async with opened(pooled if is_pooled else url) as database:
            await asyncio.gather(*(database.check() for _ in range(POOL_SIZE)))
            with psycopg.connect(url, autocommit=True) as newer:
                alive = (
                    f"SELECT count(*) FROM pg_stat_activity WHERE pid = {newer.info.backend_pid}"
                )
                await until(lambda: not ask(server, alive))
            await asyncio.gather(*(database.check() for _ in range(POOL_SIZE)))


async def test_pgbouncer_in_transaction_mode_survives_restarts_and_is_left_as_it_was(
    server, tmp_path
):
    with own_database(server, **ODD_DEFAULTS) as url, pgbouncer(url, tmp_path, 1) as pooled:
        ask(pooled, 'CREATE SCHEMA "Pay"')
        before, backend = ask(pooled, EVERY_SETTING), ask(pooled, "SELECT pg_backend_pid()")
        await pay(changed(pooled, {"schema": "Pay"}), "first", 1)
        await pay(changed(pooled, {"schema": "Pay", "pgbouncer": "true"}), "second", 2)
        settings = load_settings({"DATABASE_URL": changed(pooled, {"schema": "Pay"})})
        assert "through a pooler" in (await check_database(settings, 30))[0].detail

        assert ask(pooled, "SELECT pg_backend_pid()") == backend
        assert ask(pooled, EVERY_SETTING).items() >= before.items()
        assert ask(pooled, "SELECT count(*) FROM pg_prepared_statements") == 0
        assert ask(pooled, "SELECT count(*) FROM pg_locks WHERE locktype = 'advisory'") == 0
        assert ask(pooled, 'SELECT count(*) FROM "Pay".carts') == 2


async def test_a_pooler_in_statement_mode_is_named(server, tmp_path):
    with pgbouncer(server, tmp_path, mode="statement") as pooled:
        async with opened(pooled) as database:
            with pytest.raises(UnavailableError, match="statement pooling"):
                await database.check()


async def test_of_several_hosts_the_one_that_answers_is_used(server):
    host = f"{LOOPBACK}:{make_url(server).port}"
    async with opened(server.replace(host, f"{LOOPBACK}:{free_port()},{host}")) as database:
        await database.check()


async def test_a_missing_schema_is_named(server):
    url = changed(server, {"schema": "absent"})
    with pytest.raises(SetupError, match="schema absent does not exist"):
        migrate_tables(load_settings({"DATABASE_URL": url}))
    async with opened(url) as database:
        with pytest.raises(SetupError, match="schema absent does not exist"):
            await check_tables(database)


@pytest.mark.parametrize(
    ("made", "cause"),
    [
        ({"how": "ENCODING 'LATIN1'"}, "encoding is LATIN1"),
        ({"session_replication_role": "replica"}, "turns off the triggers"),
    ],
)
async def test_a_server_that_would_break_a_promise_is_refused(server, made, cause):
    with own_database(server, **made) as url:
        settings = load_settings({"DATABASE_URL": url})
        with pytest.raises(SetupError, match=cause):
            migrate_tables(settings)
        finding, _ = await check_database(settings, 30)
    assert finding.status == "fault" and cause in finding.detail


@pytest.mark.parametrize("ways", [BOTH_WAYS, ["to the client"]])
async def test_silence_ends_a_statement_and_work_goes_on_over_a_new_connection(server, ways):
    with Proxy(make_url(server).port) as proxy:
        url = changed(server, port=proxy.port)
        async with opened(url, DATABASE_TIMEOUT_SECONDS="1") as database:
            await asyncio.gather(*(database.check() for _ in range(POOL_SIZE)))
            with pytest.raises(UnavailableError, match="did not answer within"):
                async with database.transaction() as session:
                    await session.value("SELECT 1")
                    proxy.cut(ways)
                    proxy.mend()
                    await session.value("SELECT 2")
            await until_available(database.check, lambda: False)
            database.raise_if_stuck()


async def test_the_locks_of_a_backend_that_was_cut_off_in_mid_exchange_are_freed(server):
    lock = "SELECT pg_try_advisory_xact_lock(7)"
    with own_database(server) as url, psycopg.connect(url, autocommit=True) as bystander:
        async with opened(url) as database:
            bystander.execute("BEGIN; SELECT pg_advisory_xact_lock(8)")
            ours = await database.open_connection()
            ours.pgconn.enter_pipeline_mode()  # the sync that would end the exchange never comes
            for statement in (b"BEGIN", b"SELECT pg_advisory_xact_lock(7)"):
                ours.pgconn.send_query_params(statement, None)
            ours.pgconn.flush()
            await until(lambda: not ask(url, lock))

            assert await end_the_stranded(database, 600) == 0
            assert await until(lambda: end_the_stranded(database, 0)) == 1
            await until(lambda: ask(url, lock))
            bystander.execute("COMMIT")
            with suppress(psycopg.Error):
                await ours.close()


async def test_a_transaction_that_goes_silent_after_a_pipeline_gives_up_its_locks(server):
    lock = "SELECT pg_try_advisory_xact_lock(7)"
    with own_database(server) as url:
        database = Database(load_settings({"DATABASE_URL": url}))
        impatient = Database(load_settings({"DATABASE_URL": url}))
        impatient._idle_seconds = 0.5
        with pytest.raises(UnavailableError):
            async with database.transaction() as frozen:
                await frozen.value("SELECT pg_advisory_xact_lock(%(id)s)", id=7)
                assert await end_the_stranded(database, 0) == 0
                await until(lambda: end_the_stranded(impatient, 600))
                await until(lambda: ask(url, lock))
        await database.close()
        await impatient.close()
