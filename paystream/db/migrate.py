"""Bringing the tables up to date with Alembic."""

from collections.abc import Iterable
from pathlib import Path

from alembic import command
from alembic.config import Config
from alembic.script import ScriptDirectory
from sqlalchemy import Connection, NullPool
from sqlalchemy.ext.asyncio import create_async_engine

from paystream.db.connection import as_sql
from paystream.db.database import Database, translated_errors
from paystream.db.needs import REPORT_PATIENCE, choices_for_a_report
from paystream.errors import SetupError
from paystream.settings import Settings
from paystream.waiting import run_to_its_end

_SCRIPTS = Path(__file__).parent / "migrations"
_SCHEMA = "SELECT current_schema() AS found, current_setting('search_path') AS path"


def migrate_tables(settings: Settings, revision: str = "head", then: Iterable[str] = ()) -> None:
    """`then` is more SQL for the same transaction."""
    run_to_its_end(_migrate(settings, revision, then))


async def check_tables(database: Database) -> None:
    """Refuse tables that are older than the code. Newer ones are fine during an upgrade."""
    await _check_schema(database)
    async with database.session() as session:
        applied = await session.value("SELECT version_num FROM paystream_version")
    if (applied or "") < (ScriptDirectory(str(_SCRIPTS)).get_current_head() or ""):
        raise SetupError("the tables are older than this release: run `paystream migrate`")


async def _check_schema(database: Database) -> None:
    async with database.session() as session:
        [schema] = await session.rows(_SCHEMA)
    if schema["found"] is None:
        raise SetupError(
            f"the schema {schema['path']} does not exist, or the user in DATABASE_URL may not use "
            "it: check its name there, or run CREATE SCHEMA, or GRANT USAGE, CREATE on it"
        )


async def _migrate(settings: Settings, revision: str, then: Iterable[str]) -> None:
    database, seconds = Database(settings), settings.database_timeout_seconds
    try:
        await _check_schema(database)
    finally:
        await database.close()

    def upgrade(tables: Connection) -> None:
        def run(sql: str) -> None:
            tables.exec_driver_sql(sql, execution_options={"no_parameters": True})

        run(connection.opening.decode() if connection.opening else "BEGIN")
        connection.patience = seconds * REPORT_PATIENCE
        run(as_sql(choices_for_a_report(seconds)))
        # Several replicas may start at once.
        run("SELECT pg_advisory_xact_lock(hashtext('paystream.migrate'))")
        # While it waits for a table, every running role waits behind it.
        run("SET LOCAL lock_timeout = '5s'")
        config = Config(attributes={"connection": tables})
        config.set_main_option("script_location", str(_SCRIPTS).replace("%", "%%"))
        command.upgrade(config, revision)
        for sql in then:
            run(sql)
        run("COMMIT")

    async def opened() -> object:
        return connection

    with translated_errors():
        connection = await database.open_connection()
        engine = create_async_engine(
            "postgresql+psycopg://", async_creator=opened, poolclass=NullPool
        )
        async with connection, engine.begin() as tables:
            await tables.run_sync(upgrade)
