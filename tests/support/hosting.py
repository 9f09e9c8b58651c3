"""PostgreSQL as others run it: a database with defaults of its own, PgBouncer, and a proxy."""

import os
import secrets
from contextlib import contextmanager

import psycopg
from sqlalchemy import make_url

from ops.local.postgres import _AS_NOBODY
from ops.local.process import LOOPBACK, Child, free_port, is_listening
from tests.support.tools import needed


def changed(url, query=None, **parts):
    url = make_url(url).set(**parts).update_query_dict(query or {})
    return url.render_as_string(hide_password=False)


def ask(url, *statements):
    """As another client. Returns the first value of the last one."""
    with psycopg.connect(
        url, autocommit=True, prepare_threshold=None, application_name="other"
    ) as connection:
        for statement in statements:
            cursor = connection.execute(statement)
        return cursor.fetchone()[0] if cursor.description else None


@contextmanager
def own_database(url, how="", **defaults):
    name = f"scratch_{secrets.token_hex(4)}"
    settings = [f"ALTER DATABASE {name} SET {key} = '{it}'" for key, it in defaults.items()]
    ask(url, f"CREATE DATABASE {name} TEMPLATE template0 {how}", *settings)
    try:
        yield changed(url, database=name)
    finally:
        ask(url, f"DROP DATABASE {name} WITH (FORCE)")


@contextmanager
def pgbouncer(url, folder, backends=2, mode="transaction"):
    """With its defaults, so it resets nothing between clients. Yields its address."""
    program = needed("pgbouncer")
    server, port = make_url(url), free_port()
    (folder / "users.txt").write_text(f'"{server.username}" "{server.password}"\n')
    (folder / "pgbouncer.ini").write_text(
        f"[databases]\n* = host={server.host} port={server.port}\n"
        f"[pgbouncer]\nlisten_addr = {LOOPBACK}\nlisten_port = {port}\nunix_socket_dir =\n"
        f"auth_type = scram-sha-256\nauth_file = users.txt\n"
        f"pool_mode = {mode}\ndefault_pool_size = {backends}\n"
    )
    privileges = _AS_NOBODY if os.geteuid() == 0 else ()
    child = Child("pgbouncer", [program, "pgbouncer.ini"], folder, privileges=privileges)
    child.start()
    try:
        child.wait_until(lambda: is_listening(port))
        yield changed(url, host=LOOPBACK, port=port)
    finally:
        child.kill()
