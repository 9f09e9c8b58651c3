"""PostgreSQL, and its pairing with the topics."""

import asyncio
import re

from ops.doctor.durability import STATE, State, judge_database
from ops.doctor.finding import Finding, fault, ok, skipped
from paystream.db.database import Database
from paystream.db.migrate import check_tables
from paystream.errors import PaystreamError, SetupError, describe
from paystream.pairing.pair import Pair
from paystream.pairing.rules import Verdict
from paystream.settings import Settings

# The driver quotes parts of the address. With an unescaped `@`, they hold part of the password.
_QUOTED = re.compile(r"""(?<!\w)(["']).*?\1(?=[\s:,]|$)""")


async def check_database(settings: Settings, timeout: float) -> list[Finding]:
    def unusable(detail: str) -> list[Finding]:
        remedy = "Check that PostgreSQL is up, and each part of DATABASE_URL; write `@` as %40."
        return [fault("database", detail, remedy), skipped("migrations", "needs the database")]

    try:
        database = Database(settings)
    except SetupError as error:
        return unusable(str(error))
    try:
        async with asyncio.timeout(timeout):
            findings = [*await _check_server(database), await _check_tables(database)]
        if findings[-1].status == "ok" and settings.kafka_bootstrap_servers:
            findings.append(await _check_pairing(settings, database))
    except TimeoutError:
        return unusable(f"PostgreSQL at DATABASE_URL did not answer within {timeout:g} s")
    except Exception as error:
        return unusable(_QUOTED.sub("...", describe(error)))
    finally:
        await database.close()
    return findings


async def _check_server(database: Database) -> list[Finding]:
    async with database.transaction() as session:
        [state] = await session.structs(State, STATE)
    assert database.server
    return list(judge_database(database.server, state))


async def _check_tables(database: Database) -> Finding:
    try:
        await check_tables(database)
    except SetupError as error:
        remedy = "Run `paystream migrate`, and let the user in DATABASE_URL use the tables."
        return fault("migrations", str(error), remedy)
    return ok("migrations", "the tables are up to date")


async def _check_pairing(settings: Settings, database: Database) -> Finding:
    try:
        verdict = (await Pair(settings, database).look()).verdict
    except PaystreamError as error:
        return skipped("pairing", str(error))
    if verdict is Verdict.PAIRED:
        return ok("pairing", verdict.detail)
    return fault("pairing", verdict.detail, verdict.remedy)
