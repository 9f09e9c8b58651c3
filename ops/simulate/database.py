"""Real PostgreSQL on the virtual clock, under the product's own sessions and transactions."""

from collections.abc import AsyncIterator, Iterator, Mapping
from contextlib import asynccontextmanager, contextmanager
from typing import Any

import psycopg

from ops.local.infra import isolated
from ops.simulate.blocking import BlockingPipeline
from ops.simulate.clock import START, TICK, Clock
from ops.simulate.deaths import take_step
from paystream.db.database import BY_KEY_PLANS, Database, Session, translated_errors
from paystream.db.migrate import migrate_tables
from paystream.settings import Settings, load_settings

# Ahead of pg_catalog on the search path, and made before the tables so that defaults bind to it.
_NOW = f"""
    CREATE FUNCTION now() RETURNS timestamptz LANGUAGE sql STABLE AS $$
        SELECT coalesce(current_setting('simulated.now', true), '{START}')::timestamptz $$
"""
# The grid of `clock.wake_tick`, for effects: a runner may be late, but each by its own measure.
# A call that has been made 40 times is then made daily, or it would cost as much as all the rest.
_WAKE_ON_THE_GRID = f"""
    CREATE FUNCTION wake_on_the_grid() RETURNS trigger LANGUAGE plpgsql AS $$
    DECLARE
        due_at timestamptz := greatest(NEW.due_at, CASE
            WHEN NEW.sends >= 40 AND NEW.state = 'waiting' THEN now() + interval '1 day' END);
        ticks float8 := ceil(date_part('epoch', due_at - now()) / {TICK});
        grid float8 := {TICK} * 2 ^ greatest(floor(ln(ticks + 0.5) / ln(2)) - 1, 0);
        due float8 := date_part('epoch', due_at - '{START}'::timestamptz) - 0.00001;
    BEGIN
        NEW.due_at := '{START}'::timestamptz + make_interval(secs => ceil(due / grid) * grid);
        RETURN NEW;
    END $$;
    CREATE TRIGGER wake_on_the_grid BEFORE INSERT OR UPDATE OF due_at ON effects
        FOR EACH ROW WHEN (NEW.due_at > now()) EXECUTE FUNCTION wake_on_the_grid()
"""
_TABLES = "SELECT tablename FROM pg_tables WHERE schemaname = current_schema() ORDER BY 1"
_SESSION = f"""
    SET timezone = 'UTC'; SET jit = off; SET synchronous_commit = off; SET lock_timeout = '5s';
    SET plan_cache_mode = force_generic_plan;
    {BY_KEY_PLANS}
"""


class Schema:
    """A throwaway set of tables, which one worker uses for one history after another."""

    def __init__(self, url: str, admin: psycopg.Connection[Any]) -> None:
        self.url = url
        self._admin = admin
        admin.execute(_NOW)
        migrate_tables(load_settings({"DATABASE_URL": url}))
        admin.execute(_WAKE_ON_THE_GRID)
        self._tables = [name for (name,) in admin.execute(_TABLES)]
        self._seeded = [t for t in self._tables if admin.execute(f"SELECT FROM {t}").rowcount]
        for table in self._seeded:
            admin.execute(f"CREATE TEMPORARY TABLE first_{table} AS TABLE {table}")
        for table in self._tables:  # statistics that came at any moment would change the plans
            admin.execute(f"ALTER TABLE {table} SET (autovacuum_enabled = off)")
        # The ledger refuses to be emptied, by triggers that a replica's session skips.
        admin.execute("SET session_replication_role = replica")

    def empty(self) -> None:
        self._admin.execute(f"TRUNCATE {', '.join(self._tables)} RESTART IDENTITY")
        for table in self._seeded:
            self._admin.execute(f"INSERT INTO {table} TABLE first_{table}")


@contextmanager
def scratch_schema(server: Mapping[str, str]) -> Iterator[Schema]:
    with isolated(server, prefix="") as scratch:
        url = scratch["DATABASE_URL"] + "%2Cpg_catalog"
        with psycopg.connect(url, autocommit=True) as admin:
            yield Schema(url, admin)


class SimulatedDatabase(Database):
    def __init__(self, settings: Settings, clock: Clock) -> None:
        super().__init__(settings)
        self._url = settings.text("DATABASE_URL")
        self._clock = clock
        self._idle: list[BlockingPipeline] = []
        self.sessions = 0
        """So far. While it stands still, so does the data."""

    @asynccontextmanager
    async def session(self) -> AsyncIterator[Session]:
        take_step()
        self.sessions += 1
        self._clock.stir()
        with translated_errors():
            pipeline = self._idle.pop() if self._idle else await self._connect()
            pipeline.set_first("simulated.now", self._clock.now)
            try:
                yield Session(pipeline.connection, pipeline)
            finally:
                if pipeline.is_at_rest:
                    self._idle.append(pipeline)
                else:
                    pipeline.close()

    async def close(self) -> None:
        while self._idle:
            self._idle.pop().close()

    async def _connect(self) -> BlockingPipeline:
        pipeline = BlockingPipeline(self._url)
        await pipeline.connection.set_autocommit(True)
        pipeline.execute(_SESSION)
        return pipeline
