"""The schema registry and PostgreSQL."""

import asyncio
import re

from ops.doctor.finding import Finding, fault, ok, skipped
from paystream.db.database import Database
from paystream.db.migrate import check_tables
from paystream.errors import SetupError, UnavailableError, describe
from paystream.kafka.registry import open_codec
from paystream.moved import moved
from paystream.settings import Settings

__getattr__ = moved(__name__, "ops.doctor.kafka", "check_kafka", "_check_topics")

# The driver quotes parts of the address. With an unescaped `@`, they hold part of the password.
_QUOTED = re.compile(r"""(?<!\w)(["']).*?\1(?=[\s:,]|$)""")


def check_registry(settings: Settings) -> list[Finding]:
    if settings.schema_registry_url is None:
        return [skipped("registry", "SCHEMA_REGISTRY_URL is not set, so the ids are built in")]
    try:
        open_codec(settings)
    except SetupError as error:
        remedy = "Check the path in SCHEMA_REGISTRY_URL, and then run `paystream migrate`."
        return [fault("registry", str(error), remedy)]
    except UnavailableError as error:
        remedy = "Check that it is up, and the address and credentials in SCHEMA_REGISTRY_URL."
        return [fault("registry", str(error), remedy)]
    return [ok("registry", "it has every topic's schema")]


async def check_database(settings: Settings, timeout: float) -> list[Finding]:
    def unusable(detail: str) -> list[Finding]:
        remedy = "Check that PostgreSQL is up, and each part of DATABASE_URL; write `@` as %40."
        return [fault("database", detail, remedy), skipped("migrations", "needs the database")]

    try:
        database = Database(settings)
    except SetupError as error:
        return unusable(str(error))
    answers = ok("database", "PostgreSQL answers")
    try:
        async with asyncio.timeout(timeout):
            await check_tables(database)
    except SetupError as error:
        remedy = "Run `paystream migrate`, and let the user in DATABASE_URL use the tables."
        return [answers, fault("migrations", str(error), remedy)]
    except TimeoutError:
        return unusable(f"PostgreSQL at DATABASE_URL did not answer within {timeout:g} s")
    except Exception as error:  # the driver refuses an unknown option with an error of its own
        return unusable(_QUOTED.sub("...", describe(error)))
    finally:
        await database.close()
    return [answers, ok("migrations", "the tables are up to date")]
