"""What we rely on in PostgreSQL: the settings that we choose, and the servers that we refuse."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

OLDEST_VERSION = 14
# Our statements find rows by key. A plan that reads a whole table is cheapest while the table is
# new, and is then kept by the prepared statement as the table grows.
WHOLE_TABLE_PLANS = ("enable_seqscan", "enable_hashjoin", "enable_mergejoin")
REPORT_PATIENCE = 20
"""A report or a migration may take this many times as long as another statement."""

_HOW_VALUES_ARE_WRITTEN = {
    "timezone": "UTC",
    "datestyle": "ISO, MDY",
    "intervalstyle": "postgres",
    "bytea_output": "hex",
    "extra_float_digits": "1",
    "standard_conforming_strings": "on",
    "array_nulls": "on",
}


@dataclass(frozen=True)
class Server:
    """As a new connection finds it."""

    version: int
    encoding: str
    synchronous_commit: str
    runs_triggers: bool
    is_pooler: bool


def choices_for(server: Server, statement_seconds: float, idle_seconds: float) -> dict[str, str]:
    """They hold for our own sessions or, behind a pooler, for each of our transactions."""
    choices = {
        # Only `remote_apply` is stricter than `on`. A default can change, so always set it.
        "synchronous_commit": (
            "remote_apply" if server.synchronous_commit == "remote_apply" else "on"
        ),
        "statement_timeout": milliseconds(statement_seconds),
        "lock_timeout": "0",
        "idle_in_transaction_session_timeout": milliseconds(idle_seconds),
        "client_min_messages": "warning",  # a commit that no standby confirmed is only a warning
        "jit": "off",
        **dict.fromkeys(WHOLE_TABLE_PLANS, "off"),
        **_HOW_VALUES_ARE_WRITTEN,
    }
    if server.version >= 17:
        choices["transaction_timeout"] = "0"
    if not server.is_pooler:
        choices |= {"default_transaction_isolation": "read committed", "idle_session_timeout": "0"}
    return choices


def choices_for_a_report(statement_seconds: float) -> Mapping[str, str]:
    limit = milliseconds(statement_seconds * REPORT_PATIENCE)
    return {"statement_timeout": limit, **dict.fromkeys(WHOLE_TABLE_PLANS, "on")}


def reasons_to_refuse(server: Server) -> Iterator[str]:
    if server.version < OLDEST_VERSION:
        yield f"it is version {server.version}, and we need {OLDEST_VERSION} or later"
    if server.encoding not in ("UTF8", "SQL_ASCII"):
        yield (
            f"the database's encoding is {server.encoding}, which cannot hold every payer's name: "
            "create it with ENCODING 'UTF8'"
        )
    if not server.runs_triggers:
        yield (
            "session_replication_role is `replica`, which turns off the triggers that guard the "
            "ledger and watch payments: reset it for this user and database"
        )


def milliseconds(seconds: float) -> str:
    return str(int(seconds * 1000))
