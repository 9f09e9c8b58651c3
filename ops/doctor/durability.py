"""Rules for what only PostgreSQL's owner can set. `paystream.db.needs` has what we set."""

from collections.abc import Iterator
from dataclasses import dataclass

from ops.doctor.finding import Finding, fault, ok, warning
from paystream.db.needs import Server

STATE = """
    SELECT current_setting('fsync')::bool AS fsync,
           current_setting('full_page_writes')::bool AS full_page_writes,
           current_setting('autovacuum')::bool AS autovacuum,
           current_setting('transaction_read_only')::bool AS is_read_only,
           current_setting('synchronous_commit') AS our_commits,
           current_setting('statement_timeout') AS our_deadline,
           current_setting('synchronous_standby_names') <> '' AS waits_for_a_standby,
           (SELECT count(*) FROM pg_stat_replication) AS replicas,
           (SELECT count(*) FROM pg_stat_replication
            WHERE sync_state IN ('async', 'potential')) AS asynchronous,
           has_function_privilege('pg_terminate_backend(int, bigint)', 'EXECUTE')
               AS may_end_backends
"""
_CAN_LOSE = (
    "a failover to an asynchronous replica loses the last commits, so a payment that was saved "
    "or charged can be again, and acknowledged API requests are gone"
)


@dataclass(frozen=True)
class State:
    """As one of our transactions sees it."""

    fsync: bool
    full_page_writes: bool
    autovacuum: bool
    is_read_only: bool
    our_commits: str
    our_deadline: str
    waits_for_a_standby: bool
    replicas: int
    asynchronous: int
    """Always 0 to a user without pg_monitor."""
    may_end_backends: bool


def judge_database(server: Server, state: State) -> Iterator[Finding]:
    way = ", through a pooler" if server.is_pooler else ""
    yield ok("database", f"PostgreSQL {server.version} answers{way}")
    yield _our_settings(server, state)
    if state.is_read_only:
        remedy = "Name the primary in DATABASE_URL, or every host with commas between."
        yield fault("database", "it is read-only", remedy)
    yield from _disk(state)
    yield from _replicas(state)
    if not state.autovacuum:
        detail = "autovacuum is off, so the queues in `effects` and `outbox` get ever slower"
        yield warning("database", detail, "Turn it on.")
    if not state.may_end_backends:
        detail = "we may not end a backend of ours that lost its client, so its locks would stay"
        yield warning("database", detail, "Grant EXECUTE on pg_terminate_backend.")


def _our_settings(server: Server, state: State) -> Finding:
    detail = (
        f"our transactions have synchronous_commit={state.our_commits} (the default is "
        f"{server.synchronous_commit}) and statement_timeout={state.our_deadline}"
    )
    if state.our_commits in ("on", "remote_apply") and state.our_deadline != "0":
        return ok("database", detail)
    return fault("database", detail, "A pooler drops our settings: add ?pgbouncer=true to the URL.")


def _disk(state: State) -> Iterator[Finding]:
    if not state.fsync:
        detail = "fsync=off: a power cut loses commits, so payments repeat, and can ruin the tables"
        kind = warning if state.waits_for_a_standby else fault
        yield kind("database", detail, "Turn it on, unless the host keeps commits in its own way.")
    if not state.full_page_writes:
        detail = "full_page_writes=off: a power cut can leave a page half written"
        yield warning("database", detail, "Turn it on, unless the storage writes pages whole.")


def _replicas(state: State) -> Iterator[Finding]:
    if not state.waits_for_a_standby:
        has = f"{state.replicas} asynchronous only" if state.replicas else "none"
        remedy = "Set synchronous_standby_names, unless the host copies its storage synchronously."
        yield warning("database", f"standbys: {has}; {_CAN_LOSE}", remedy)
    elif not state.replicas:
        detail = "synchronous_standby_names is set and no standby is connected, so commits wait"
        yield fault("database", detail, "Start the standby.")
    elif state.asynchronous:
        detail = f"standbys: {state.asynchronous} of {state.replicas} asynchronous; {_CAN_LOSE}"
        yield warning("database", detail, "Let a failover promote only a synchronous one.")
    else:
        yield ok("database", "commits wait for a synchronous standby")
