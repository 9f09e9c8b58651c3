"""One migrated schema for many tests in turn. Migrating takes longer than most of them."""

from contextlib import ExitStack

import psycopg

from ops.local.infra import isolated
from paystream.db.migrate import migrate_tables
from paystream.settings import load_settings

_OURS = "(SELECT oid FROM pg_class WHERE relnamespace = current_schema()::regnamespace)"
# Any DDL writes a row of one of these, which gives that row another xmin.
_SHAPE = f"""
    SELECT md5(string_agg(xmin::text, ',' ORDER BY xmin::text)) FROM (
        SELECT xmin FROM pg_class WHERE oid IN {_OURS}
        UNION ALL SELECT xmin FROM pg_attribute WHERE attrelid IN {_OURS}
        UNION ALL SELECT xmin FROM pg_trigger WHERE tgrelid IN {_OURS}
        UNION ALL SELECT xmin FROM pg_constraint WHERE conrelid IN {_OURS}
        UNION ALL SELECT xmin FROM pg_proc WHERE pronamespace = current_schema()::regnamespace) r
"""
_NAMES = f"SELECT relname FROM pg_class WHERE oid IN {_OURS} AND relkind = %s"


class ReusedSchema:
    """It is made anew if a test has changed its shape, or if only a superuser could empty it."""

    def __init__(self, servers):
        self._servers = servers
        self._stack = ExitStack()
        self._shape = None

    def as_new(self):
        """Returns its settings."""
        if self._shape and self._shape == self._value(_SHAPE):
            self._connection.execute(self._reset)
        else:
            self._make()
        return self._settings

    def close(self):
        self._shape = None
        self._stack.close()

    def _make(self):
        self.close()
        self._settings = self._stack.enter_context(isolated(self._servers, prefix=""))
        migrate_tables(load_settings(self._settings))
        connection = psycopg.connect(self._settings["DATABASE_URL"], autocommit=True)
        self._connection = self._stack.enter_context(connection)
        tables, sequences = ([it for (it,) in connection.execute(_NAMES, [k])] for k in "rS")
        steps = ["SET LOCAL session_replication_role = replica"]  # past the append-only triggers
        for table in tables:
            steps.append(f"DELETE FROM {table}")
            if rows := self._value(f"SELECT quote_literal(json_agg(t)) FROM {table} t"):
                as_migrated = f"json_populate_recordset(NULL::{table}, {rows})"
                steps.append(f"INSERT INTO {table} SELECT * FROM {as_migrated}")
        self._reset = "; ".join(steps + [f"SELECT setval('{it}', 1, false)" for it in sequences])
        if self._value("SHOW is_superuser") == "on":
            self._shape = self._value(_SHAPE)

    def _value(self, sql):
        return self._connection.execute(sql).fetchone()[0]
