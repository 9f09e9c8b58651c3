"""Ending our backends whose client was cut off, or froze, in the middle of a transaction.

Behind a proxy that keeps the connection open, PostgreSQL waits for the rest for ever, and holds the
transaction's locks. In the middle of an exchange no limit of its own applies: it is neither idle
nor running a statement. Nor does one apply after a pipeline, because psycopg ends that with a Flush
message, which stops the timer of `idle_in_transaction_session_timeout`.
"""

import asyncio

from paystream.db.database import Database
from paystream.errors import SetupError
from paystream.logs import log
from paystream.settings import Settings
from paystream.waiting import repeat

_EVERY_SECONDS = 5
_END = """
    WITH stranded AS MATERIALIZED (
        SELECT pid FROM pg_stat_activity
        WHERE (usename, datname, application_name)
              = (session_user, current_database(), current_setting('application_name'))
          AND wait_event IN ('ClientRead', 'ClientWrite')
          AND state_change < now() - CASE
              WHEN state = 'active' THEN make_interval(secs => %(seconds)s)
              WHEN starts_with(state, 'idle in transaction')
                  THEN current_setting('idle_in_transaction_session_timeout')::interval END)
    SELECT count(*) FILTER (WHERE pg_terminate_backend(pid)) FROM stranded
    WHERE pid IN (SELECT pid FROM pg_locks WHERE locktype IN ('transactionid', 'advisory'))
"""


async def end_the_stranded(database: Database, older_than_seconds: float) -> int:
    async with database.session() as session:
        ended: int = await session.value(_END, seconds=older_than_seconds)
    if ended:
        log.warning("ended backends that had lost their client, and held locks", count=ended)
    return ended


async def keep_ending_the_stranded(
    database: Database, settings: Settings, stopping: asyncio.Event
) -> None:
    seconds = settings.database_timeout_seconds
    try:
        await repeat(lambda: end_the_stranded(database, seconds), _EVERY_SECONDS, stopping)
    except SetupError as error:
        log.warning("cannot end backends that lose their client", error=str(error))
